"""Tables as a terminal gets them."""

from plantwide.cli.output import print_table


def test_a_narrow_table_keeps_its_title_on_one_line(capsys):
    title = "A title that is far wider than its table"
    print_table(title, ["n"], [[1]])
    assert capsys.readouterr().out.splitlines()[0] == title
