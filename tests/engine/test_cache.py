"""Kernels kept between processes: found when all is the same, and never otherwise."""

import os
import re
import shutil
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from toys import Decay

import jaxmal as jm
from jaxmal import cache, progress
from jaxmal.engine.backends import executables, kernel

posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
FACTORS = np.full(5000, 2.0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "jaxmal"


def scaled(model, x):
    return {"y": x * model.rate * jax.numpy.asarray(FACTORS)[x.astype(int)]}


@pytest.fixture
def afresh(monkeypatch):
    """Run a kernel as a new process would; give its result, and whether it had to be compiled."""
    compile_, names = jax.stages.Lowered.compile, []

    def noted(lowered, *arguments, **options):
        names.append(lowered.as_text()[:40])
        return compile_(lowered, *arguments, **options)

    def run(rate=0.5):
        names.clear()
        kernel._kernel.cache_clear()
        executables._IN_MEMORY.clear()
        result = kernel.compiled(scaled, Decay(rate=rate), mapped=1)(np.array([3.0, 2500.0]))
        return result["y"].tolist(), any("stand_in" not in name for name in names)

    monkeypatch.setattr(jax.stages.Lowered, "compile", noted)
    return run


def test_a_second_run_compiles_nothing_whatever_its_values(afresh):
    assert [afresh(), afresh(), afresh(1)] == [
        ([3, 2500], True),
        ([3, 2500], False),
        ([6, 5000], False),
    ]


def test_a_changed_global_is_seen_as_data_if_it_is_large_and_else_as_code(afresh, monkeypatch):
    afresh()
    monkeypatch.setitem(globals(), "FACTORS", np.where(np.arange(5000) == 2500, 4.0, 2.0))
    assert afresh() == ([3, 5000], False)
    for last in (3.0, 5.0):
        monkeypatch.setitem(globals(), "FACTORS", np.array([2, 2, 2, 2, last]))
        assert afresh() == ([3, 1250 * last], True)


@pytest.mark.parametrize("change", ["processor", "jax", "flags"])
def test_other_surroundings_compile_again(afresh, monkeypatch, tmp_path, change):
    afresh()
    monkeypatch.setattr(cache, "_surroundings", cache._surroundings.__wrapped__)
    assert afresh() == ([3, 2500], False)
    if change == "processor":
        monkeypatch.setattr(cache, "_processor", lambda: ["flags: sse2"])
    elif change == "jax":
        (tmp_path / "jax-99.dist-info").mkdir()
        (tmp_path / "jax-99.dist-info" / "METADATA").write_text("Name: jax\nVersion: 99\n")
        monkeypatch.syspath_prepend(tmp_path)
    else:
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert afresh() == ([3, 2500], True)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-99] + bytes([b[-99] ^ 1]) + b[-98:]],
)
def test_a_damaged_entry_is_made_again(afresh, folder, damage):
    afresh()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [afresh(), afresh()] == [([3, 2500], True), ([3, 2500], False)]


def test_an_entry_under_the_name_of_another_is_not_used(folder):
    cache.write("a", b"first")
    cache.write("b", b"second")
    shutil.copy(cache._path("a"), cache._path("b"))
    assert (cache.read("a"), cache.read("b")) == (b"first", None)


def test_a_read_only_cache_is_read(afresh, monkeypatch):
    def refuse(*_, **__):
        raise OSError(30, "Read-only file system")

    afresh()
    for name in ("utime", "replace", "mkdir"):
        monkeypatch.setattr(os, name, refuse)
    cache.write("other", b"lost")
    assert (afresh(), cache.read("other")) == (([3, 2500], False), None)


def test_a_file_in_place_of_the_folder_costs_only_time(afresh, folder):
    folder.parent.write_text("mine")
    assert [afresh(), afresh()] == [([3, 2500], True)] * 2
    assert folder.parent.read_text() == "mine"


@posix
def test_the_cache_is_private_and_unused_once_others_can_write_to_it(afresh, folder):
    afresh()
    assert [stat.S_IMODE(each.stat().st_mode) for each in (folder, *folder.iterdir())] == [
        0o700,
        0o600,
    ]
    folder.chmod(0o777)
    assert afresh() == ([3, 2500], True)


def test_it_can_be_turned_off(afresh, folder, monkeypatch):
    monkeypatch.setenv("JAXMAL_CACHE", "off")
    assert [afresh(), afresh()] == [([3, 2500], True)] * 2
    assert not folder.exists()


def test_what_was_used_longest_ago_makes_room(folder, monkeypatch):
    monkeypatch.setenv("JAXMAL_CACHE_MB", "1")
    for age, key in enumerate("abc"):
        cache.write(key, bytes(300_000))
        os.utime(cache._path(key), (age, age))
    cache.read("a")
    cache.write("d", bytes(300_000))
    cache.write("huge", bytes(1_100_000))
    assert [key for key in (*"abcd", "huge") if cache.read(key)] == list("acd")
    monkeypatch.setenv("JAXMAL_CACHE_MB", "lots")
    with pytest.raises(jm.InputError, match="JAXMAL_CACHE_MB is 'lots'"):
        cache.read("a")


def test_a_reader_beside_writers_gets_a_whole_entry_or_none(monkeypatch):
    monkeypatch.setenv("JAXMAL_CACHE_MB", "0.5")

    def use(number):
        cache.write(key := str(number % 7), key.encode() * 100_000)
        return cache.read(key) in (None, key.encode() * 100_000)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(use, range(200)))


def test_only_jaxmals_own_code_is_known_by_name_and_only_on_the_command_line(assembly):
    form = jax.tree.structure
    assert cache.name_of(form(assembly)) is None
    with cache.by_name():
        names = [cache.name_of(form(assembly.set(end=end))) for end in (2030, 2030, 2031)]
        assert names[0] == names[1] != names[2]
        assert [cache.name_of(each) for each in (form(Decay()), scaled, lambda: 0)] == [None] * 3
        namesake = type("Assembly", (type(assembly),), {"__module__": type(assembly).__module__})
        assert cache.name_of(form(namesake())) is None


def test_a_long_compile_is_announced_once_and_only_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    progress._say_once.cache_clear()
    for is_terminal, lines in ((False, 0), (True, 1), (True, 0)):
        monkeypatch.setattr(sys.stderr, "isatty", lambda answer=is_terminal: answer)
        with progress.notice_of_compiling():
            time.sleep(0.2)
        assert capsys.readouterr().err.count("Compiling") == lines


@pytest.mark.slow
def test_commands_at_once_then_with_other_values_then_from_an_edited_jaxmal(tmp_path):
    shutil.copytree(Path(jm.__file__).parent, tmp_path / "jaxmal")

    def cases(out, rate):
        command = f"-m jaxmal simulate district --set contact_rate={rate} --out {out}".split()
        environment = os.environ | {"JAX_LOG_COMPILES": "1"}
        done = subprocess.run(
            [sys.executable, *command],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return pd.read_csv(tmp_path / out / "trajectory.csv"), bool(
            re.search(r"tracing( \+ transforming)? (<lambda>|of_numbers)", done.stderr)
        )

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(cases, "ab", (2, 2))
    pd.testing.assert_frame_equal(first[0], second[0])
    other, was_traced = cases("c", 3)
    assert (first[1], was_traced) == (True, False)
    expected = jm.to_table(jm.simulate(jm.load("district").set(contact_rate=3)))
    np.testing.assert_allclose(other.select_dtypes(float), expected.select_dtypes(float), 1e-9)
    source = tmp_path / "jaxmal" / "models" / "district.py"
    source.write_text(source.read_text().replace("self.contact_rate", "(1.5 * self.contact_rate)"))
    np.testing.assert_allclose(
        cases("d", 2)[0].select_dtypes(float), other.select_dtypes(float), 1e-9
    )
