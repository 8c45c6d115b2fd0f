"""A CasADi function as lines of Python, for the peers that compile Python."""

import casadi as ca

_FORMS = {
    ca.OP_ADD: "{} + {}",
    ca.OP_SUB: "{} - {}",
    ca.OP_MUL: "{} * {}",
    ca.OP_DIV: "{} / {}",
    ca.OP_NEG: "-{}",
    ca.OP_INV: "1.0 / {}",
    ca.OP_TWICE: "2.0 * {}",
    ca.OP_SQ: "{0} * {0}",
    ca.OP_SQRT: "sqrt({})",
    ca.OP_EXP: "exp({})",
    ca.OP_LOG: "log({})",
    ca.OP_FABS: "abs({})",
    ca.OP_FMIN: "minimum({}, {})",
    ca.OP_FMAX: "maximum({}, {})",
    ca.OP_LT: "where({} < {}, 1.0, 0.0)",
    ca.OP_LE: "where({} <= {}, 1.0, 0.0)",
    ca.OP_EQ: "where({} == {}, 1.0, 0.0)",
    ca.OP_NE: "where({} != {}, 1.0, 0.0)",
    ca.OP_NOT: "where({} == 0, 1.0, 0.0)",
    ca.OP_AND: "where(({} != 0) & ({} != 0), 1.0, 0.0)",
    ca.OP_OR: "where(({} != 0) | ({} != 0), 1.0, 0.0)",
    ca.OP_IF_ELSE_ZERO: "where({} != 0, {}, 0.0)",
}


def lines(function, inputs, outputs):
    """`inputs` and `outputs` give each argument's form, such as "x[{}]". Outputs are set last."""
    body, stores, names = [], [], {}
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        read, written = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            if written[0] < len(outputs):
                stores.append(f"{outputs[written[0]].format(written[1])} = {names[read[0]]}")
        elif operation == ca.OP_CONST:
            names[written[0]] = f"({function.instruction_constant(k)!r})"
        else:
            is_input = operation == ca.OP_INPUT
            form = inputs[read[0]] if is_input else _FORMS[operation]
            value = form.format(*(read[1:] if is_input else (names[i] for i in read)))
            body.append(f"v{k} = {value}")
            names[written[0]] = f"v{k}"
    return body + stores


def defined(signature, body, namespace):
    """The function with this signature and these lines."""
    scope = {"inf": float("inf"), **namespace}
    exec("\n    ".join([f"def function({signature}):", *body]), scope)
    return scope["function"]
