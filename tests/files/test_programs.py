"""Files as other programs write them, read by `read_cloud` and as a config's initial cloud."""

import io
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch

import torchmv as mv
from torchmv._app.cli import main
from torchmv._files import memory_to_read

CLOUD = np.array([[3.6, 79.0], [1.8, -54.5], [0.25, 74.0]])
X, Y = CLOUD.T
XY = ["x", "y"]


def rows(pattern, labels="123"):
    return "".join(
        pattern.format(i=i, x=x, y=y) + "\n" for i, x, y in zip(labels, X, Y, strict=True)
    )


def saved(save, *arrays, **named):
    save(file := io.BytesIO(), *arrays, **named)
    return file.getvalue()


ATOMS = np.array([("O", x, y) for x, y in CLOUD], [("kind", "U2"), ("x", ">f8"), ("y", "f8")])
VECTORS = np.array([(7, row) for row in CLOUD], [("id", "i4"), ("pos", "f8", 2)])
WORDS, CARS = ["O", "Na", "H2O"], ["Mazda RX4", "Fiat 128", "Valiant"]
FRAME = "3\nwater, 300 K\n" + rows("{i} {x} {y} 0.5", WORDS)
EXTENDED = '3\nLattice="9 0 0 0 9 0 0 0 9" Properties=id:I:1:species:S:1:pos:R:3:vel:R:2 T=1\n'
EXTENDED += rows("{i} O 1.5 2.5 3.5 {x} {y}")

# By file name: the content, and the options that read CLOUD from it.
READ = {
    "r.txt": ('"x" "y"\n' + rows('"{i}" {x} {y}'), {}),
    "r_by_name.txt": ('"x" "y"\n' + rows('"{i}" {x} {y}'), {"columns": XY}),
    "r_by_position.txt": ('"x" "y"\n' + rows('"{i}" {x} {y}'), {"columns": [1, 2]}),
    "r_tabs.tsv": ('"x"\t"y"\n' + rows('"{i}"\t{x}\t{y}'), {}),
    "r_commas.csv": ('"x","y"\n' + rows('"{i}",{x},{y}'), {}),
    "r_decimal_commas.txt": ('"x" "y"\n' + rows('"{i}" {x} {y}').replace(".", ","), {}),
    "r_words.txt": ('"x" "y"\n' + rows('"{i}" {x} {y}', CARS), {}),
    "r_resampled.txt": ('"x" "y"\n' + rows('"{i}" {x} {y}', ["7", "7.1", "2"]), {}),
    "r_factor.txt": ('"x" "y" "kind"\n' + rows('"{i}" {x} {y} "a b"'), {"columns": XY}),
    "r_unquoted.txt": ("x y\n" + rows("{i} {x} {y}"), {"header": True}),
    "r_unquoted.tsv": ("x\ty\n" + rows("{i}\t{x}\t{y}"), {"header": True}),
    "r_unquoted_by_position.txt": ("x y\n" + rows("{i} {x} {y}"), {"columns": [1, 2]}),
    "r_no_row_names.txt": ('"x" "y"\n' + rows("{x} {y}"), {}),
    "title_of_one_word.txt": ("Geyser\n" + rows("{x} {y}"), {}),
    "words.txt": ("kind x y\n" + rows("{i} {x} {y}", WORDS), {"columns": XY}),
    "words_last.txt": ("x y kind\n" + rows("{x} {y} {i}", WORDS), {"columns": XY}),
    "words_aligned.dat": ("a  x b  y\n" + rows("  {i:4}{x:6} up {y:7}", WORDS), {"columns": XY}),
    "words_no_header.txt": (rows("{i} {x} {y}", WORDS), {"columns": [1, 2]}),
    "words_title.txt": ("Day 2\nkind x y\n" + rows("{i} {x} {y}", WORDS), {"columns": XY}),
    "words_comment.txt": ("# kind x y\n" + rows("{i} {x} {y}", WORDS), {"columns": XY}),
    "words_quoted.txt": ("car x y\n" + rows('"{i}" {x} {y}', CARS), {"columns": XY}),
    "words_decimal_commas.txt": (
        "kind x y\n" + rows("{i} {x} {y}", WORDS).replace(".", ","),
        {"columns": XY},
    ),
    "words_with_spaces.csv": ("car,x,y\n" + rows("{i},{x},{y}", CARS), {"columns": XY}),
    "comment_over_tabs.txt": (
        "# framerate: 25\n# id frame x/m y/m\n" + rows("{i}\t0\t{x}\t{y}"),
        {"columns": ["x/m", "y/m"]},
    ),
    "comment_over_commas.csv": ("# x y\n" + rows("{x},{y}"), {"columns": XY}),
    "comment_with_commas.txt": ("% x, y\n" + rows("{x} {y}"), {"columns": XY}),
    "comment_with_tabs.txt": ("#x\ty\n" + rows("{x} {y}"), {"columns": XY}),
    "comment_then_prose.tsv": (
        "## id x y\n# x in metres\n#\n" + rows("{i}\t{x}\t{y}"),
        {"columns": XY},
    ),
    "comment_labelled.tsv": ("# Columns: x y\n" + rows("{x}\t{y}\t"), {"columns": XY}),
    "comment_over_units.tsv": ("# x y\nm\tm\n" + rows("{x}\t{y}"), {"columns": XY}),
    "spaces_over_tabs.tsv": ("id x y\n" + rows("{i}\t{x}\t{y}"), {"columns": XY}),
    "unread_empty_column.tsv": ("x\ty\tz\n" + rows("{x}\t{y}\t"), {"columns": XY}),
    "indented.txt": ("x\ty\n" + rows("\t{x} {y}\t"), {}),
    "frame.xyz": (FRAME, {"columns": XY}),
    "frame_by_position.xyz": (FRAME + "\n\n", {"columns": [1, 2]}),
    "empty_comment.xyz": ("  3\r\n\r\n" + rows("8\t{x}\t{y}\t0.5"), {"columns": XY}),
    "numbers_in_comment.xyz": ("3\n1 2.5 3.5 4.5\n" + rows("8 {x} {y} 0.5"), {"columns": XY}),
    "extended.xyz": (EXTENDED, {"columns": ["vel"]}),
    "points.xyz": (rows("{x} {y}"), {}),
    "fields.npy": (saved(np.save, ATOMS), {"columns": ["X", "y"]}),
    "fields_by_position.npy": (saved(np.save, ATOMS), {"columns": [1, 2]}),
    "all_fields.npy": (saved(np.save, np.rec.fromarrays([X, Y], names="x,y")), {}),
    "vector_field.npy": (saved(np.save, VECTORS), {"columns": ["pos"]}),
    "one.npz": (saved(np.savez, CLOUD), {}),
    "one_by_position.npz": (saved(np.savez_compressed, a=CLOUD[:, ::-1]), {"columns": [1, 0]}),
    "particles.npz": (saved(np.savez, t=1.0, particles=CLOUD, notes=np.array([{}])), {}),
    "by_name.npz": (saved(np.savez, pos=CLOUD, vel=-CLOUD), {"columns": ["pos"]}),
    "side_by_side.npz": (saved(np.savez, y=Y, x=X, t=1.0), {"columns": XY}),
    "fields.npz": (saved(np.savez, atoms=ATOMS), {"columns": XY}),
}

AMBIGUOUS = "line 1: the line is ambiguous.*set header to true"
REFUSED = {
    "r_unquoted.txt": ("x y\n" + rows("{i} {x} {y}"), {}, AMBIGUOUS),
    "r_one_column.tsv": ("x\n" + rows("{i}\t{x}"), {}, AMBIGUOUS),
    "pandas_printed.txt": ("     x     y\n" + rows("{i}  {x}  {y}", "012"), {}, AMBIGUOUS),
    "r_row_names.txt": ('"x"\n' + rows('"{i}" {x}'), {"columns": [0]}, "column 0 holds the names"),
    "r_missing.txt": ('"x" "y"\n"1" 3.6 NA\n"2" 1.8 54\n', {}, "line 2, column 'y': 'NA'"),
    "words.txt": ("kind x\n" + rows("{i} {x}", WORDS), {}, "line 2, column 'kind'.*other columns"),
    "two_words.txt": ("a x\nO 1.5\nH 2.5\nC 13 3.5\n", {"columns": ["x"]}, "line 4: the row has 3"),
    "title.txt": ("Day 2\n# kind x\nO 1.5\nH 2.5\n", {"columns": [1]}, "line 1: .* or a title"),
    "title_over_labels.txt": ("Day 2\nO 1.5\nH 2.5\n", {"columns": [1]}, "line 1: .* or a title"),
    "title_over_numbers.txt": ("Day 2\n1 5\n3 4\n", {"columns": [1]}, "line 1: .* or a title"),
    "two_comments.tsv": (
        "# id x y\n# x in metres\n" + rows("{i}\t{x}\t{y}"),
        {"columns": ["x"]},
        "line 1: the header is ambiguous",
    ),
    "misspelt.tsv": ("# id speed\n" + rows("{i}\t{x}"), {"columns": ["sped"]}, "mean 'speed'"),
    "empty_last.tsv": ("x\ty\n" + rows("{x}\t"), {"columns": XY}, "line 2, column 'y': .* missing"),
    "empty_last_all.tsv": ("x\ty\n1,5\t\n2,5\t\n", {}, "line 2, column 'y': .* missing"),
    "empty_first.tsv": ("x\ty\n" + rows("\t{y}"), {}, "line 2, column 'x': .* missing"),
    "empty_commented.tsv": ("# x\ty\n" + rows("{x}\t"), {}, "line 2, column 'y': .* missing"),
    "mostly_empty.tsv": ("1.5\t2\n2.5\t\n3.5\t\n", {}, "line 2, column 1: .* missing"),
    "trimmed.tsv": ("x\ty\n" + rows("{x}"), {"columns": XY}, "2 names, but line 2 has 1"),
    "frames.xyz": (FRAME * 2, {}, "line 6: a second frame"),
    "cut.xyz": ("4" + FRAME[1:], {}, "the count is 4, and 3 atoms"),
    "long.xyz": ("2" + FRAME[1:], {}, "the count is 2, and 3 atoms"),
    "flat.xyz": ("3\n\n" + rows("O {x} {y}"), {}, "have 3 values, but species and pos make 4"),
    "element.xyz": ("1\n\n8 0.5 1.5 2.5\n", {"columns": [0, 1]}, "column 0 holds the element"),
    "nan.xyz": (FRAME.replace("1.8", "nan"), {}, "line 4, column 1: 'nan' is not finite"),
    "text_field.npy": (saved(np.save, ATOMS), {}, r"'kind' holds <U2.*\['x', 'y'\]"),
    "no_field.npy": (saved(np.save, VECTORS), {"columns": ["poss"]}, "did you mean 'pos'"),
    "several.npz": (saved(np.savez, x=X, y=Y), {}, r"the arrays \['x', 'y'\]; set columns"),
    "uneven.npz": (saved(np.savez, x=X, y=Y[:2]), {"columns": XY}, "'x' has 3, 'y' has 2 rows"),
    "twice.npz": (saved(np.savez, x=X, y=Y), {"columns": ["x", "X"]}, "chosen twice"),
    "nan.npz": (saved(np.savez, x=X, y=Y * np.nan), {"columns": XY}, "row 0.*array 'y'.*finite"),
    "batch.npz": (saved(np.savez, particles=np.zeros((2, 3, 1))), {}, r"shape \(2, 3, 1\)"),
    "cut.npz": (saved(np.savez, CLOUD)[:-30], {}, "not a whole .npz"),
    "spoilt.npz": (saved(np.savez, CLOUD).replace(X[:1].tobytes(), bytes(8)), {}, "not a whole"),
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


@pytest.mark.parametrize("name", READ)
def test_the_cloud_is_read(name):
    content, options = READ[name]
    assert mv.read_cloud(write(name, content), **options).tolist() == CLOUD.tolist()


@pytest.mark.parametrize("name", REFUSED)
def test_a_fault_is_named(name):
    content, options, message = REFUSED[name]
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        mv.read_cloud(write(name, content), **options)


def test_a_frame_gives_its_positions_by_default():
    assert mv.read_cloud(write("a.xyz", FRAME)).tolist() == [[x, y, 0.5] for x, y in CLOUD]
    assert mv.read_cloud(write("b.xyz", EXTENDED)).tolist() == [[1.5, 2.5, 3.5]] * 3


def test_tables_that_only_resemble_these_forms_keep_their_reading():
    assert mv.read_cloud(write("a.csv", "name,x\ncell 1,20\ncell 2,30\n"), "x").tolist() == [
        [20],
        [30],
    ]
    assert mv.read_cloud(write("b.txt", "Day 2\nRun 3\nx\n1.5\n")).tolist() == [[1.5]]
    assert mv.read_cloud(write("c.txt", "Counts\n1 2\n3 4\n"), header=False).shape == (2, 2)
    assert mv.read_cloud(write("e.txt", "Counts\n7 2\n3 4\n")).shape == (2, 2)
    assert mv.read_cloud(write("f.txt", "# kind x\nO 0,5\nH 1,5\n"), 1).tolist() == [[0.5], [1.5]]
    assert mv.read_cloud(write("d.txt", '"x"\n"1" 3.6\n"2" 1.8\n')).tolist() == [[3.6], [1.8]]


def test_a_checkpoint_gives_its_particles():
    x0, callbacks = torch.randn(5, 2), [mv.Checkpoint("saved")]
    x = mv.solve(mv.McKeanVlasov(0.0, 1.0), x0, t1=0.2, dt=0.1, callbacks=callbacks).x
    assert torch.equal(mv.read_cloud("saved/step_000000002.npz"), x.double())


def test_nothing_in_an_archive_is_unpickled():
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, ("ran",)

    np.savez("cloud.npz", particles=np.array([MakesFolder()]))
    with pytest.raises(ValueError, match="plain numbers"):
        mv.read_cloud("cloud.npz")
    assert not Path("ran").exists()


def test_the_memory_for_a_compressed_archive_is_that_of_its_arrays():
    np.savez_compressed("zeros.npz", np.zeros(100_000))
    assert memory_to_read(Path("zeros.npz")) > 800_000


@pytest.mark.parametrize("digits", [2, 15])
def test_the_memory_for_a_table_is_near_what_reading_it_takes(digits):
    np.savetxt("x.csv", np.random.default_rng(0).normal(size=(40_000, 2)), f"%.{digits}f", ",")
    tracemalloc.start()
    try:
        mv.read_cloud("x.csv")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < memory_to_read(Path("x.csv")) < 1.5 * peak


def run(name, content, options):
    """Run a config whose particles stand still, from the file."""
    initial = {"name": "file", "path": write(name, content)} | options
    model = "{name: torchmv.McKeanVlasov, drift: 0.0, diffusion: 0.0}"
    write("run.yaml", f"model: {model}\ninitial: {initial}\ndtype: float64\nlog: {{logger: none}}")
    return main(["run", "run.yaml", "t1=0.01", "device=cpu", "--out", "out"])


@pytest.mark.parametrize(
    "name", ["r.txt", "words.txt", "comment_over_tabs.txt", "frame.xyz", "fields.npy", "one.npz"]
)
def test_a_config_starts_from_the_file(name):
    assert run(name, *READ[name]) == 0
    assert np.array_equal(np.load("out/particles.npy"), CLOUD)


@pytest.mark.parametrize("name", ["empty_last.tsv", "cut.npz"])
def test_a_config_reports_the_fault_and_leaves_no_folder(name, capsys):
    content, options, message = REFUSED[name]
    assert run(name, content, options) == 1
    assert message.split(".*")[0] in capsys.readouterr().err
    assert not Path("out").exists()
