"""A journal loses no finished trial, and harms no file that is not its own."""

import functools
import json
import math
import re
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stp_jax
from stp_jax import knobs

KEY = jax.random.key(0)
SAVED = (Path(__file__).parent.parent / "data/journals/v1.jsonl").read_text()
FORMAT_2 = SAVED.replace('journal": 1', 'journal": 2, "maximize": false')
SPACE = {
    "rate": knobs.log_uniform(1e-5, 1),
    "momentum": knobs.uniform(0, 0.99),
    "layers": [knobs.integer(1, 6), knobs.integer(8, 512, log=True)],
    "bend": knobs.choice("relu", "tänh", None),
    "epochs": 3,
}
BEST = {"rate": 1e-5, "momentum": 0.0, "layers": [2, 8], "bend": "tänh", "epochs": 3}


def run(path, max_evals, space=SPACE, **options):
    """The result, and the settings that this call has tried."""
    calls = []

    def loss(s):
        calls.append(s)
        return abs(math.log10(s["rate"]) + 2) + s["momentum"]

    options |= {"key": KEY, "max_evals": max_evals, "journal": path}
    return stp_jax.tune(stp_jax.host(loss), space, **options), calls


def test_a_file_of_format_1_opens_whole(tmp_path):
    (path := tmp_path / "j").write_text(SAVED)
    result, calls = run(path, 4)
    assert (result.params, result.value, calls) == (BEST, -0.125, [])
    np.testing.assert_equal([t["value"] for t in result.trials], [2.5, -0.125, np.nan, np.inf])
    assert [t["layers.1"] for t in result.trials] == [62, 8, 512, 100]
    assert path.read_text() == SAVED


def test_what_is_written_is_format_2(tmp_path):
    header, *lines = FORMAT_2.splitlines()
    values = iter([2.5, np.nan, -0.125, np.inf])
    starts = [json.loads(line)["settings"] for line in lines]
    for start in starts:
        start["layers"] = [start.pop("layers.0"), start.pop("layers.1")]
    path = tmp_path / "new" / "j"
    fun = stp_jax.host(lambda _: next(values))
    stp_jax.tune(fun, SPACE, key=KEY, max_evals=4, start=starts, journal=str(path))
    numbered = [re.sub(r"\d", str(i), line, count=1) for i, line in enumerate(lines)]
    assert path.read_text().splitlines() == [header, *numbered]


@pytest.mark.parametrize("batch", [1, 4])
def test_a_search_in_parts_is_the_search_in_one_piece(tmp_path, batch):
    whole, all_calls = run(None, 20, batch=batch, start=BEST)
    calls = []
    for budget in (4, 12, 12, 8, 20):
        result, new = run(tmp_path / "j", budget, batch=batch, start=BEST)
        calls += new
    assert (calls, result.trials) == (all_calls, whole.trials)


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_that_is_cut_at_any_byte_keeps_its_whole_lines(tmp_path, encoding):
    path, lines = tmp_path / "j", SAVED.splitlines()[:3]
    data = "\n".join(lines).encode(encoding)
    ends = [len("\n".join(lines[: count + 1]).encode(encoding)) for count in (1, 2)]
    for size in range(0, len(data) + 1, 1 if encoding == "utf-8" else 7):
        path.write_bytes(data[:size])
        kept = sum(size >= end for end in ends)
        assert len(run(path, kept + 1)[1]) == 1, size
        assert run(path, 1)[0].num_evals == kept + 1, size


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", " \n\n\t\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_file_from_an_editor_goes_on(tmp_path, encoding, line_end):
    text = ("\n" + SAVED.replace("\\u00e4", "ä")).replace("\n", line_end)
    (path := tmp_path / "j").write_bytes(text.encode(encoding))
    result, calls = run(path, 6)
    assert (result.params, len(calls)) == (BEST, 2)
    after = path.read_bytes().decode(encoding)
    assert after.startswith(text.rstrip())
    assert [json.loads(line)["trial"] for line in after.strip().splitlines()[-2:]] == [5, 6]


@pytest.mark.parametrize("tail", ['{"trial": 5, "val\n\n', "\0" * 50, '{"tr\0\0\0', "\x1a"])
def test_what_a_crash_leaves_at_the_end_is_dropped(tmp_path, tail):
    (path := tmp_path / "j").write_text(SAVED + tail)
    assert len(run(path, 5)[1]) == 1
    assert len(list(map(json.loads, path.read_text().splitlines()))) == 6


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("rate,value\n0.1,2\n", "is no journal"),
        ("notes", "is no journal"),
        ('{"rate": 0.1}', "is no journal"),
        ('{"rate": 0.', "is no journal"),
        ('{\n  "rate": 0.1\n}\n', "is no journal"),
        (bytes(range(256)), "is no journal"),
        (bytes(5000), "is no journal"),
        (SAVED.split("\n", 1)[1], "is no journal"),
        (SAVED.replace('journal": 1', 'journal": 4'), "format 4.*Upgrade"),
        (SAVED.replace('"integer"', '"choice"'), "another space: layers.0 is .*choice.* there"),
        (SAVED.replace('"relu", "t', '"f #0", "t'), "another space: bend.*distinct names"),
        (SAVED.replace("[1, 6]", "[1, 7]").replace("0.495", '"a"'), "no momentum from .* line 2"),
        (SAVED.replace("2.5", '2.5, "curve": 1'), "the curve 1 on line 2, which is no list"),
        (SAVED.replace("2.5", '2.5, "curve": [1, "a"]'), "in its curve 'a' on line 2"),
        (SAVED.replace("2.5", '2.5, "aux": {"a": []}'), r"in its aux \[\] on line 2"),
        (SAVED.replace("2.5", '2.5, "under_way": [3]'), "under_way on line 2"),
        (SAVED.replace('"fixed": 3', '"fixed": 4'), "another space: epochs"),
        (SAVED.replace('"epochs"', '"steps"'), "another space: epochs is absent there"),
        (SAVED.replace("0.495, ", "0.495 "), "no trial on line 2"),
        (SAVED.replace('"rate": 0.5}', '"rate": 0.5,}'), "no trial on line 5"),
        (SAVED.replace("1.0}}\n{", "1.0}\n{"), "no trial on line 3"),
        (SAVED.replace("0.495", "1.5"), r"no momentum from uniform\(0.0, 0.99\) on line 2"),
        (SAVED.replace("2.5", '"2,5"'), "'2,5' on line 2"),
        (SAVED.replace("2.5", "9" * 400), "value 9999.* on line 2, which is no number"),
        (SAVED.replace("2.5", "9" * 5000), "no trial on line 2"),
        (SAVED.replace('"trial": 0', '"trial": 0.5'), "trial 0.5 on line 2, which is no whole"),
        (SAVED.replace('"trial": 0', '"trial": 1e400'), "trial inf on line 2"),
        (SAVED.replace("2.5", "[" * 10**5 + "]" * 10**5), "deep on line 2, and the limit is 100"),
        ('{"a":' * 10**5, "deep on line 1"),
        (SAVED + '\n{"trial": "' + "a" * 10**7, "characters on line 7, and the limit is 1,000,"),
        (SAVED.replace('"fixed": 3', '"fixed": 3.0'), "another space: epochs"),
        (FORMAT_2.replace("false", "true"), "maximize=True, going by line 1"),
        (FORMAT_2.replace("false", "0"), "maximize on line 1 that is neither"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_any_other_file_is_refused_and_left_alone(tmp_path, content, message):
    data = content if isinstance(content, bytes) else content.encode()
    (path := tmp_path / "j").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        run(path, 9)
    assert path.read_bytes() == data


@pytest.mark.parametrize(
    "tail",
    ['{"trial": "' + "a\\n" * 300_000, "\n" * 10**6, "\0" * 10**6],
    ids=["text", "lines", "0"],
)
def test_memory_goes_by_the_size_of_the_file(tmp_path, tail):
    (path := tmp_path / "j").write_text(SAVED + tail)
    run(path, 4)
    tracemalloc.start()
    try:
        assert run(path, 4)[0].num_evals == 4
        assert tracemalloc.get_traced_memory()[1] < 8 * len(tail)
    finally:
        tracemalloc.stop()


def test_a_trials_number_may_be_written_as_a_float(tmp_path):
    (path := tmp_path / "j").write_text(re.sub(r'("trial": \d)', r"\1.0", SAVED))
    assert run(path, 5)[0].num_evals == 5
    assert path.read_text().splitlines()[-1].startswith('{"trial": 5, ')


@pytest.mark.parametrize("content", ["", SAVED], ids=["new", "format 1"])
@pytest.mark.parametrize("maximize", [False, True])
def test_a_journal_keeps_to_the_direction_of_its_search(tmp_path, content, maximize):
    (path := tmp_path / "j").write_text(content.replace('"inf"', "3"))
    first, _ = run(path, 6, maximize=maximize)
    written = path.read_text()
    with pytest.raises(ValueError, match=f"Give maximize={maximize}"):
        run(path, 9, maximize=not maximize)
    assert written == path.read_text()
    assert run(path, 1, maximize=maximize)[0].value == first.value


@pytest.mark.parametrize(("then", "now"), [(1, 1.0), (1.0, 1), (1, True), (0.0, False)])
def test_options_that_are_equal_but_not_alike_are_different(tmp_path, then, now):
    def space(*options):
        return {"rate": 0.1, "momentum": 0, "features": knobs.choice(*options, "sqrt")}

    run(tmp_path / "j", 2, space(then))
    with pytest.warns(UserWarning, match="1 of the journal's trials lie outside"):
        _, calls = run(tmp_path / "j", 2, space(now))
    assert [type(call["features"]) for call in calls] == [type(now)]
    run(tmp_path / "both", 3, space(then, now))
    result, calls = run(tmp_path / "both", 3, space(then, now))
    assert ({type(trial["features"]) for trial in result.trials}, calls) == (
        {type(then), type(now), str},
        [],
    )


@pytest.mark.parametrize("content", [SAVED, FORMAT_2], ids=["format 1", "format 2"])
def test_a_search_goes_on_after_ranges_and_options_have_changed(tmp_path, content):
    (path := tmp_path / "j").write_text(content)
    old = run(path, 4)[0].trials
    other = SPACE | {"momentum": knobs.uniform(-0.5, 0.5), "bend": knobs.choice(0, "relu", "tänh")}
    inside = [trial for trial in old if trial["momentum"] <= 0.5 and trial["bend"] is not None]
    assert 0 < len(inside) < 4
    with pytest.warns(UserWarning, match=f"{4 - len(inside)} of the journal's trials lie outside"):
        result, calls = run(path, 8, other, start=BEST | {"momentum": -0.5})
    np.testing.assert_equal(result.trials[: len(inside)], inside)
    assert len(calls) == 8 - len(inside)
    assert path.read_text().startswith(content)
    numbers = [json.loads(line)["trial"] for line in path.read_text().splitlines()[1:]]
    assert len(set(numbers)) == len(numbers) == 4 + len(calls)
    with pytest.warns(UserWarning, match="lie outside"):
        back = run(path, 1)[0].trials
    np.testing.assert_equal(back[:4], old)
    assert len(back) == 4 + sum(call["momentum"] >= 0 and call["bend"] != 0 for call in calls)


@pytest.mark.slow
def test_a_curve_may_be_longer_than_the_limit_of_a_line(tmp_path):
    fun = stp_jax.host(lambda x: (x / stage for stage in range(1, 60_001)))
    options = {"key": KEY, "max_evals": 60_001, "journal": tmp_path / "j"}
    first, again = (stp_jax.tune(fun, knobs.uniform(0, 1), **options) for _ in range(2))
    assert (tmp_path / "j").stat().st_size > 1.1e6
    assert first.trials == again.trials == [{"x": 0.5, "stages": 60_000, "value": 0.5 / 60_000}]


VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner),
    max_leaves=5,
)
TOKEN = re.compile(r'("[^"]*"|[\w.+-]+|.|\n)')


@st.composite
def files(draw):
    """A journal with some of its tokens or bytes replaced, or any text or bytes at all."""
    tokens = TOKEN.findall(draw(st.sampled_from([SAVED, FORMAT_2, FORMAT_2, ""])) + "\n")
    pieces = VALUES.map(json.dumps) | st.text() | st.sampled_from([*tokens, "", "9" * 400, "\r"])
    for _ in range(draw(st.integers(0, 3))):
        tokens[-1 - draw(st.randoms(use_true_random=True)).randrange(len(tokens))] = draw(pieces)
    data = "".join(tokens).encode(draw(st.sampled_from(["utf-8", "utf-8", "utf-16", "utf-32-be"])))
    start = draw(st.just(len(data)) | st.integers(0, len(data)))
    return data[:start] + draw(st.binary(max_size=3)) + data[start + draw(st.integers(0, 999)) :]


@pytest.mark.slow
@settings(max_examples=400)
@given(data=files())
def test_any_file_gives_its_trials_or_an_error_that_names_the_line(data):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "j")).write_bytes(data)
        try:
            result, calls = run(path, 7)
        except ValueError as error:
            refusal = str(error)
        else:
            # What was added is whole, and nothing that was read has been lost.
            again, more_calls = run(path, 7)
            np.testing.assert_equal((again.trials, more_calls), (result.trials, []))
            assert len(calls) >= 3
            return
        assert re.search(r"line \d+\b.*left as it is", refusal, re.DOTALL)
        assert (path.read_bytes(), list(Path(folder).iterdir())) == (data, [path])


def test_what_is_no_path_of_a_file_is_refused(tmp_path):
    with pytest.raises(ValueError, match="no file"):
        run(tmp_path, 1)
    with pytest.raises(TypeError, match="journal must be a path"):
        run(True, 1)


def test_objects_are_found_again_in_a_space_that_was_made_anew(tmp_path):
    def space():
        options = [lambda x: x, lambda x: -x, functools.partial(lambda x: x, 1), optax.sgd(0.1)]
        options += [object(), (8, 8), {"a", "b"}, np.arange(3), 1, True, "1", math.inf, np.float32]
        return {"rate": 0.1, "momentum": 0, "data": np.ones(9), "what": knobs.choice(*options)}

    first, second = space(), space()
    before, _ = run(tmp_path / "j", 6, first)
    after, calls = run(tmp_path / "j", 99, second)

    def indices(result, space):
        return [[t["what"] is o for o in space["what"].options].index(True) for t in result.trials]

    assert indices(after, second)[:6] == indices(before, first)
    assert (sorted(indices(after, second)), len(calls)) == (list(range(13)), 7)


KILLED = """
import os, sys, time, jax, stp_jax
from concurrent.futures import ThreadPoolExecutor

def loss(x):
    while x == 0.25:  # The first trial outlasts the others of its round, and the process.
        if len(open(sys.argv[1]).readlines()) == 4:
            os._exit(9)
        time.sleep(0.01)
    return x

fun, x = stp_jax.host(loss, ThreadPoolExecutor(4)), stp_jax.knobs.uniform(0, 1)
stp_jax.tune(fun, x, key=jax.random.key(0), max_evals=8, batch=4, start=0.25, journal=sys.argv[1])
"""


@pytest.mark.slow
def test_a_process_that_dies_within_a_round_keeps_the_trials_that_had_ended(tmp_path):
    path, calls = tmp_path / "j", []
    assert subprocess.run([sys.executable, "-c", KILLED, path], timeout=120).returncode == 9
    fun = stp_jax.host(lambda x: calls.append(x) or x)
    options = {"key": KEY, "max_evals": 8, "batch": 4, "start": 0.25, "journal": path}
    result = stp_jax.tune(fun, knobs.uniform(0, 1), **options)
    assert (len(calls), calls[0], len({trial["x"] for trial in result.trials})) == (5, 0.25, 8)


def test_options_that_only_their_order_tells_apart_get_a_warning_on_resuming(tmp_path):
    good, bad = (lambda: 0.0), (lambda: 1.0)
    fun, options = stp_jax.host(lambda f: f()), {"key": KEY, "journal": tmp_path / "j"}
    stp_jax.tune(fun, knobs.choice(good, bad), max_evals=2, **options)
    with pytest.warns(UserWarning, match="only by their order.*choose among names"):
        stp_jax.tune(fun, knobs.choice(bad, good), max_evals=2, **options)
