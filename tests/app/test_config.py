"""Configs: what they may look like, what is refused, and how overrides apply."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmv._app import bundled, schema
from torchmv._app.config import dump, load
from torchmv._app.document import plain, read_document

TEXT = """\
model: {name: convolution}
initial: {name: uniform, low: -1, high: [2, 3]}
particles: 1000000
dt: 0.001
seed: 10
compile: false
"""
EXPECTED = schema.Config(
    model={"name": "convolution"},
    initial=schema.Uniform(low=[-1.0], high=[2.0, 3.0]),
    particles=1_000_000,
    dt=0.001,
    seed=10,
    compile=False,
)


@pytest.fixture
def read(tmp_path):
    def read(content, *overrides):
        path = tmp_path / "run.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(path, overrides)

    return read


SAME = {
    "plain": TEXT,
    "mark": TEXT.encode("utf-8-sig"),
    "utf-16 from windows": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "code page in a comment": ("# Größe\n" + TEXT).encode("cp1252"),
    "capitals": TEXT.upper().replace("CONVOLUTION", "convolution"),
    "exponents": TEXT.replace("1000000", "1e6").replace("0.001", "1e-3"),
    "underscores": TEXT.replace("1000000", "1_000_000"),
    "quotes": TEXT.replace("1000000", "'1e6'").replace("false", '"false"'),
    "no": TEXT.replace("false", "no"),
    "leading zero": TEXT.replace("seed: 10", "seed: 010"),
    "yaml 1.1": "%YAML 1.1\n---\n" + TEXT.replace("seed: 10", "seed: 010") + "...\n",
    "short model": TEXT.replace("{name: convolution}", "convolution"),
    "pasted": "".join(f"\xa0 {line}\t\n" for line in TEXT.replace(": ", ":\xa0").splitlines()),
    "fenced": f"```yaml\n{TEXT}```\n",
    "merge": TEXT.replace("name: uniform", "<<: {name: uniform, low: 7}"),
    "alias": TEXT.replace("seed: 10", "seed: &s 10\n<<: {seed: *s}"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_way_of_writing_gives_the_same_config(read, content):
    assert read(content)[0] == EXPECTED


BOMB = "a0: &a0 [1, 1, 1]\n" + "".join(
    f"a{i}: &a{i} [*a{i - 1}, *a{i - 1}, *a{i - 1}, *a{i - 1}]\n" for i in range(1, 15)
)
CHAIN = "a0: &a0 [1]\n" + "".join(f"a{i}: &a{i} [*a{i - 1}]\n" for i in range(1, 30))
REFUSED = [
    ("partcles: 1000", "line 2: unknown key 'partcles'; did you mean 'particles'"),
    ("sigma: 3", "line 2: unknown key 'sigma'.*as in model.sigma"),
    ("checkpoint: {evry: 3}", "line 2: unknown key 'checkpoint.evry'; did you mean 'every'"),
    ("log:\n  every: 3\n  dt: 1", "line 4: unknown key 'log.dt'; it belongs at the top level"),
    ("dt: 1\ndt: 2", r"line 3: 'dt' is given twice \(also in line 2\)"),
    ("dt: 1\nDT: 2", r"line 3: 'DT' is given twice \(also in line 2\)"),
    ("dt: 0", "line 2: dt must be greater than 0"),
    ("dt: .nan", "line 2: dt must be a number"),
    ("t1: .inf", "line 2: t1 must be a finite number"),
    ("t1: -1", "line 2: t1 must be at least t0"),
    ("t1:", "line 2: t1 must be a number, not empty"),
    ("t1: 1:30", "line 2: t1 must be a number"),
    ("dt: 0,5", "line 2: dt must be a number, not '0,5'"),
    ("initial: {std: 0,5}", "line 2: a comma splits a number"),
    ("initial: {std:5}", "line 2: write 'std:5' as 'key: value'"),
    ("particles: 0", "line 2: particles must be greater than or equal to 1"),
    ("particles: 1.5", "line 2: particles must be a whole number"),
    ("particles: true", "line 2: particles must be a number"),
    ("particles: 100.000", "line 2: particles is ambiguous"),
    ("compile: maybe", "line 2: compile must be auto, true or false"),
    ("initial: norml", "line 2: initial.name cannot be 'norml'; did you mean 'normal'"),
    ("initial: file", "line 2: initial.path is missing"),
    ("initial:\n  std: [1, -1]", "line 3: initial.std must be greater than or equal to 0"),
    ("initial: {name: uniform, low: 2}", "line 2: initial needs low below high"),
    ("checkpoint: 100", "line 2: checkpoint must hold keys and values"),
    ("log: {logger: wandb}", "line 2: log.logger cannot be 'wandb'"),
    ("future: 1\nversion: 2", "line 3: the config has format version 2"),
    ("seed: !!python/name:os.getcwd", "line 2: the tag .* is not allowed"),
    ("---\nmodel: other", "line 3: a second document"),
    ("log:\n\tevery: 3", "line 3: not valid YAML: a tab"),
    ("log: {every: 3\nseed: 1", "line 3: not valid YAML.*starts on line 2"),
    ('initial: {path: "C:\\Users\\a.csv"}', "line 2: not valid YAML: a backslash"),
    ("seed: \x07", "line 2: not valid YAML"),
    ("seed: &a [*a]", r"line 2: \*a names no finished anchor"),
    ("seed: " + "[" * 20_000, "line 2: nested deeper than the limit of 16"),
    ("seed: " + "[1, " * 100, "line 2: nested deeper than the limit of 16"),
    (CHAIN, "nested deeper than the limit of 16"),
    (BOMB, "more than the limit of 10,000 values"),
    ("#" * 70_000, "larger than the limit of 65,536 bytes"),
]


@pytest.mark.parametrize(("lines", "message"), REFUSED, ids=[lines[:24] for lines, _ in REFUSED])
def test_a_fault_is_reported_with_the_file_and_the_line(read, lines, message):
    with pytest.raises(ValueError, match=rf"run\.yaml.*{message}"):
        read(f"model: convolution\n{lines}\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "is empty"), ("- 1", "keys and values"), ("dt: 1", "model is missing")],
)
def test_a_model_is_required(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_overrides_change_one_key_each_and_the_last_wins(read):
    overrides = ["Initial.High=[4, 5]", "particles=1", "particles=2e3", "log.logger=CSV"]
    config, _ = read(TEXT, *overrides)
    assert config.initial == schema.Uniform(low=[-1.0], high=[4.0, 5.0])
    assert (config.particles, config.log.logger, config.dt) == (2000, ["csv"], 0.001)


def test_another_name_drops_the_arguments_of_the_file(read):
    config, _ = read(TEXT, "initial.value=3", "initial=point")
    assert config.initial == schema.Point(value=[3.0])
    assert read(TEXT, "initial.path=a.csv")[0].initial == schema.File(path="a.csv")
    assert read(TEXT, "initial.name=Uniform")[0] == EXPECTED


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("partcles=5", "did you mean 'particles'"),
        ("dt=-1", "dt must be greater than 0"),
        ("dt", "write key=value"),
        ("dt.x=1", "dt must be a number"),
        ("initial.high=[1,", "not valid YAML"),
    ],
)
def test_a_fault_in_an_override_names_it(read, override, message):
    with pytest.raises(ValueError, match=f"^override .*{message}"):
        read(TEXT, override)


def test_a_path_is_relative_to_the_config_and_in_an_override_also_to_here(
    read, tmp_path, monkeypatch
):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    Path("a.csv").touch()
    _, written = read("model: m\ninitial: {path: a.csv}")
    _, typed = read("model: m", "initial.path=a.csv")
    assert written.locate("initial.path", "a.csv") == tmp_path / "a.csv"
    assert written.locate("initial.path", "here\\a.csv") == tmp_path / "here/a.csv"
    assert typed.locate("initial.path", "a.csv") == tmp_path / "here/a.csv"
    (tmp_path / "a.csv").touch()
    with pytest.raises(ValueError, match="may mean"):
        typed.locate("initial.path", "a.csv")


@pytest.mark.parametrize("name", bundled.configs())
def test_a_bundled_config_survives_being_stored(read, name):
    config, _ = load(bundled.named(name))
    assert read(dump(config))[0] == config


WORDS = st.sampled_from(["no", "nULL", "1e3", "010", "1_0", "−1", "", " a", "a: b", "#", "\\"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("ab"), inner),
    max_leaves=6,
)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(VALUES)
def test_any_argument_of_a_model_survives_being_stored(tmp_path_factory, value):
    path = tmp_path_factory.getbasetemp() / "stored.yaml"
    path.write_text(dump(schema.Config(model={"name": "m", "x": value})), encoding="utf-8")
    assert repr(plain(read_document(path))["model"]["x"]) == repr(value)
