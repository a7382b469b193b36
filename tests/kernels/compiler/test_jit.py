"""Compiling and caching, in real processes."""

import json
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

TOY = Path(__file__).with_name("toy.py")


def run(cache, *arguments, start=None, **environment):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | environment
    output = subprocess.check_output([sys.executable, TOY, *arguments], env=environment, preexec_fn=start, timeout=200)
    result = json.loads(output)
    assert result["square"] == [[7, 10], [15, 22]]
    return result


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    assert not run(cache)["ready"]
    return cache


@pytest.fixture
def cache(filled, tmp_path):
    return shutil.copytree(filled, tmp_path / "cache")


def test_the_second_process_loads(cache):
    assert run(cache) == {"ready": True, "square": [[7, 10], [15, 22]], "said": []}


@pytest.mark.parametrize(("pattern", "kept"), [("*.nbi", 0), ("*.nbc", 1000)])
def test_a_damaged_cache_is_compiled_again(cache, pattern, kept):
    (path,) = cache.rglob(pattern)
    data = path.read_bytes()
    path.write_bytes(data[:kept] + bytes(len(data) - kept) * (kept > 0))
    assert not run(cache)["ready"]
    assert run(cache)["ready"]


def test_code_for_another_processor_is_not_loaded_unless_it_is_generic(cache):
    assert not run(cache, NUMBA_CPU_NAME="generic")["ready"]
    assert run(cache, "on another host", NUMBA_CPU_NAME="generic")["ready"]


def test_a_full_disk_only_costs_the_cache(tmp_path):
    assert not run(tmp_path, start=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)))["ready"]
    assert not run(tmp_path)["ready"]


def test_without_the_shortcut_it_compiles_the_ordinary_way_and_says_so_once(tmp_path):
    (warning,) = run(tmp_path, "without the shortcut")["said"]
    assert "ordinary way" in warning
    assert run(tmp_path, "without the shortcut")["said"] == []
