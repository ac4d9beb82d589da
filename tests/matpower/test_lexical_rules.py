"""Comments, continuations, quotes and keywords. The values are those that GNU Octave 7.3 gives."""

import pytest

from pp_opfbounds.adapters.matpower import scanner
from pp_opfbounds.adapters.matpower.script import run_script
from pp_opfbounds.errors import InputError


def run(statements):
    return run_script(f"function mpc = f\nmpc.x = 0; a = 2; b = [7 8];\n{statements}\n")["x"]


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        ("#{\nmpc.x = 1;\n#}", [[0]]),
        ("  #{ \nmpc.x = 1;\n\t%}\nmpc.x = 2;", [[2]]),
        ("%{\nmpc.x = 1;\n#}", [[0]]),
        ("%{\n#{\n#}\nmpc.x = 1;\n%}", [[0]]),
        ("#{\n%{\n%}\nmpc.x = 1;\n#}", [[0]]),
        ("#{ not alone\nmpc.x = 1;\n#}", [[1]]),
        ("% see %{\nmpc.x = 1;\n%}", [[1]]),
        ("%{\n%} not alone\nmpc.x = 1;\n%}", [[0]]),
        ("% no continuation ...\nmpc.x = 1;", [[1]]),
        ("mpc.x = [1 2\n#{\n3 4\n#}\n5 6];", [[1, 2], [5, 6]]),
        ("mpc.x = [1 2 ...\n%{\n5\n%}\n3 4];", [[1, 2, 3, 4]]),
        ("mpc.x = [1 2 ...\n  # comment\n3 4];", [[1, 2, 3, 4]]),
        ("mpc.x = [ ...\n% header\n1 2; ...\n% comment\n3 4 ...\n% last\n];", [[1, 2], [3, 4]]),
        ("mpc.x = [1 2 ...\n\n3 4];", [[1, 2], [3, 4]]),
        ("c = {'a' ... }; mpc.x = 1; %\n};", [[0]]),
        ("mpc.x = b '; c = 1; %'", [[7], [8]]),
        ("c = {b 'a; b'}; mpc.x = [(b ')];", [[7], [8]]),
        ("c = 'C:\\'; mpc.x = 1; %'", [[1]]),
        ('c = "C:\\data"; mpc.x = 1;', [[1]]),
        ('c = {"say \\"no\\"; mpc.x = 1; %"};', [[0]]),
        ("if 0, c = b '; else mpc.x = 1; c = b '; end", [[1]]),
        ("if 0\n disp end\n disp 'the end'\n mpc.x = 1;\nend", [[0]]),
        ("if 0\n disp if\nend\nmpc.x = 1;", [[1]]),
        ("if 0\n c(1).end = 1; f = @() 'end'; mpc.x = 1;\nend", [[0]]),
        ("if 0\n unwind_protect\n unwind_protect_cleanup\n end\n mpc.x = 1;\nend", [[0]]),
        ("if 0\n try\n catch\n end_try_catch\nelse\n mpc.x = 1;\nendif", [[1]]),
        ("mpc.x = 1 - -a;", [[3]]),
        ("mpc.x = b([[true true] []]);", [[7, 7]]),
        ("c = [true false]; c(2) = 1; mpc.x = b(c);", [[7, 8]]),
        ("mpc.x = b(max([true true], [true false]));", [[7, 8]]),
        ("mpc.x = [size(find(0)) size(b(false)) size([zeros(0, 3)])];", [[0, 0, 0, 0, 0, 3]]),
    ],
)
def test_text_is_read_as_octave_reads_it(statements, expected):
    assert run(statements).tolist() == expected


@pytest.mark.parametrize(
    ("statements", "message"),
    [
        ("a = 1; %{\nmpc.x = 1;\n%}", "line 3: MATLAB and Octave read %{ after code differently"),
        ("mpc.x = [1 2\n3 4 #{\n5 6\n#}\n];", "line 4: .*#{ after code"),
        ("c = {'a' %{\n'b'\n%}\n};", "line 3: .*%{ after code"),
        ("%{\n#}\nmpc.x = 1;\n%}", "line 3: this block comment mixes % and # marks"),
        ("%{\n#{\n%}\nmpc.x = 1;", "line 3: this block comment mixes % and # marks"),
        ("#{\nmpc.x = 1;", "line 3: the file ends inside a block comment"),
        ("mpc.x = [1 2 ...\n% comment\n3 4];", "line 5: .*a comment line after '...'"),
        ("mpc.x = 1 ...\n% comment\n+3;", "line 5: .*a comment line after '...'"),
        ("mpc.x = [1 2 -...\n3];", "line 3: .*a sign directly before"),
        ('c = "a\\"; mpc.x = 1; %";', r'line 3: .*a string with \\"'),
        ('if 0, c = "a\\\nend"; end', "line 3: a string is not closed"),
        ("mpc.x = --a;", "line 3: .*read -- differently"),
        ("mpc.x = [a++ 1];", r"line 3: .*read \+\+ differently"),
        ("if 0\n a\\\nelse\n mpc.x = 1;\nend", "line 4: .*a backslash"),
        ("if 0\n disp ...\nelse\n mpc.x = 1;\nend", "line 4: the command 'disp'"),
        ("if 0\n !echo end\nend", "line 4: the command '!'"),
        ("if 0\nendfor", "line 4: 'endfor' cannot end an 'if'"),
        ("mpc.x = sqrt(4);\nreturn\nfunction y = sqrt(x)\ny = 1;", "line 5: a second function"),
        ("if 1 | [], mpc.x = 1; end", "line 3: '|' before an empty matrix"),
        ("mpc.x = ~NaN;", "line 3: NaN is neither true nor false"),
        ("mpc.x = (-Inf)^0.5;", "line 3: the result is not a real number"),
        ("b(1, :) = [] + 1;", "line 3: cannot assign"),
        ("c = []; c(:, 1) = 5;", "line 3: assigning to ':' of an empty matrix"),
    ],
)
def test_text_without_one_sure_meaning_is_refused(statements, message):
    with pytest.raises(InputError, match=f"^{message}".replace("|", r"\|")):
        run(statements)


@pytest.mark.parametrize("header", ["f, ", "f(), ", "f() ", "f(varargin); "])
def test_a_statement_on_the_line_of_the_header_runs(header):
    assert run_script(f"function mpc = {header}mpc.x = 1;\nmpc.y = 2;").keys() == {"x", "y"}


@pytest.mark.parametrize(
    "names",
    [
        "c = {'Mill', 'Harbour'}';",
        "c = {'Mill'; 'Harbour'}.'';",
        "c = ['Mill'; 'Port'];",
        "c = cellstr(char('Mill', 'Harbour'));",
        "c = {'Mill'}; c = [c; {'Harbour'}];",
        "c = cell(2, 1); c{1} = 'Mill'; c(end, :) = {'Harbour'};",
        "mpc.genfuel = repmat({'ng'}, size(b, 2), 1); mpc.genfuel{end + 1} = 'coal';",
    ],
)
def test_names_may_be_listed_in_any_common_way(names):
    assert run(f"{names} mpc.x = 1;").tolist() == [[1]]


@pytest.mark.parametrize(
    "statements", ["b{1} = 3;", "mpc.x = [1 'a'];", "mpc.x = {1}' + 1;", "mpc.x = repmat(1, 2, 1)"]
)
def test_names_never_pass_for_numbers(statements):
    with pytest.raises(InputError, match=r"^line 3: "):
        run(statements)


def test_octaves_comments_do_not_count_towards_the_token_limit(monkeypatch):
    monkeypatch.setattr(scanner, "MAX_TOKENS", 200)
    assert run("mpc.x = [" + "1 2; # row\n#{\n3 4\n#}\n" * 1000 + "];").tolist() == [[1, 2]] * 1000
