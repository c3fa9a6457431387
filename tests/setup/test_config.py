"""YAML as people write it, and the messages for what cannot be read."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import mplor

from mplor_cli import Config, ConfigError, load_config
from mplor_cli.setup.config import document

TEXT = "# Résumé\nisotope: Na-22\nseed: 7\ncoincide:\n  window_ns: 4.5\n  energy_window_kev: [400, 1500]\n"


def saved(content, name="c.yaml"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def refusal(content, *overrides):
    with pytest.raises(ConfigError) as caught:
        load_config(saved(content), overrides=overrides)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def value_of(config, key):
    for part in key.split("."):
        config = getattr(config, part)
    return config


def nested(key, text):
    """A file with the key on its last line."""
    parts = key.split(".")
    return "# title\n" + "\n".join(f"{'  ' * depth}{part}:" for depth, part in enumerate(parts)) + f" {text}\n"


def test_defaults():
    config = load_config()
    assert config == Config() == load_config(saved("")) == load_config(saved("# nothing\n---\n"))
    assert (config.isotope, config.seed, config.input.combine, config.input.keep) == (None, 1, "separate", "all")
    assert (config.coincide.group_by, config.coincide.window_ns, config.assign.method) == ("window", 3, "mle")
    assert (config.resolution.time_fwhm_ps, config.resolution.position_fwhm_mm) == (500, (3, 3, 3))


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("coincide.window_ns", "4e-9", 4e-9),
        ("input.chunk_rows", "5e6", 5_000_000),
        ("input.chunk_rows", "1_000", 1000),
        ("seed", "010", 10),
        ("seed", "'12'", 12),
        ("seed", "18446744073709551617", 2**64 + 1),
        ("reconstruct.randoms", "no", False),
        ("input.tree", "no", "no"),
        ("input.tree", "010", "010"),
        ("input.tree", "'null'", "null"),
        ("assign.min_posterior", "null", None),
        ("assign.min_posterior", "~", None),
        ("coincide.window_ns", "3 ns", 3),
        ("resolution.energy_fwhm_percent", "12%", 12),
        ("resolution.position_fwhm_mm", "2 mm", (2, 2, 2)),
        ("resolution.position_fwhm_mm", "[1, 2, 3.5]", (1, 2, 3.5)),
        ("evaluate.source_mm", "[\u221250, 0, +4]", (-50, 0, 4)),
        ("assign.method", "MLE-Time", "mle-time"),
        ("coincide.multiples", "TakeAllGoods", "takeAllGoods"),
        ("coincide.multiples", "RemoveMultiples", "killAll"),
        ("input.units.energy", "keV", "kev"),
        ("input.keep", "[sourceID, no]", ("sourceID", "no")),
    ],
)
def test_the_fields_type_decides(key, text, expected):
    assert value_of(load_config(saved(nested(key, text))), key) == expected
    assert value_of(load_config(overrides=[f"{key}={text}"]), key) == expected


@pytest.mark.parametrize(
    ("key", "text", "cause"),
    [
        ("coincide.window_ns", "no", "finite number"),
        ("coincide.window_ns", ".nan", "finite number"),
        ("coincide.window_ns", ".inf", "finite number"),
        ("coincide.window_ns", "1e999", "number"),
        ("coincide.window_ns", "", "no value"),
        ("coincide.window_ns", "null", "number"),
        ("coincide.window_ns", "3,5", "decimal point"),
        ("coincide.window_ns", "3 ps", "unit"),
        ("coincide.window_ns", "1:30", "number"),
        ("coincide.window_ns", "0", "greater than 0"),
        ("coincide.window_ns", "[3]", "number"),
        ("assign.min_posterior", "12%", "unit"),
        ("seed", "1.5", "integer"),
        ("seed", "0x10", "number"),
        ("seed", "9" * 5000, "number"),
        ("input.combine", "merge", "'separate', 'sequence' or 'interleave'"),
        ("input.keep", "some", "all, truth, none"),
        ("input.keep", "[[a]]", "string"),
        ("coincide.energy_window_kev", "[650, 400]", "low below high"),
        ("coincide.energy_window_kev", "[0.4, 0.65]", "MeV"),
        ("coincide.energy_window_kev", "400", "a list"),
        ("resolution.position_fwhm_mm", "[1, 2]", "missing"),
        ("fov", "105", "mapping"),
        ("isotope", "Xx-99", "Na-22"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_value_names_file_line_and_key(key, text, cause):
    message = refusal(nested(key, text))
    assert message.startswith(f"c.yaml, line {2 + key.count('.')}: {key}")
    assert cause in message


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", " \t\n\n"),
        TEXT.replace(" ", "\u00a0"),
        TEXT.replace("seed: 7", "seed:\t7\t# a tab between words"),
        TEXT.rstrip() + "\x1a",
        f"---\n{TEXT}...\n",
        TEXT + "assign:\n  # method: mle\n",
        '{"isotope": "22Na", "seed": 7, "coincide": {"window_ns": 4.5, "energy_window_kev": [400, 1500]}}',
    ],
    ids=range(15),
)
def test_ordinary_ways_to_save_a_file(content):
    assert load_config(saved(content)) == load_config(saved(TEXT, "plain.yaml"))


@pytest.mark.parametrize(
    ("content", "start", "cause"),
    [
        ("coincide:\n\twindow_ns: 3\n", "line 2", "spaces, not tabs"),
        ("seed: 1\nfov: {radius_mm: 3\n", "line 2", "not valid YAML"),
        ("seed: 1\nisotope: Né-22\n".encode("cp1252"), "line 2", "save the file as UTF-8"),
        ("seed: 1\nfov: \x01\n", "line 2", "not valid YAML"),
        ("seed: 1\n---\nseed: 2\n", "line 2", "not valid YAML"),
        ("- seed\n", "line 1", "a config is a mapping"),
        ("seed: !!python/object:os.x 1\n", "line 1", "tag"),
        ("seed: *nowhere\n", "line 1", "alias"),
        ("? [a]\n: 1\n", "line 1", "plain word"),
        ("fov:\n  <<: 3\n", "line 2", "takes a mapping"),
        ("seed: 1\nfov: {}\nseed: 2\n", "line 3", "seed is given twice (first at c.yaml, line 1)"),
        ("fov:\n  radius_mm: 1\n  radius_mm: 2\n", "line 3", "fov.radius_mm is given twice"),
    ],
)
def test_a_bad_file_names_the_line(content, start, cause):
    message = refusal(content)
    assert message.startswith(f"c.yaml, {start}: ")
    assert cause in message


@pytest.mark.parametrize(
    ("key", "nearest"),
    [
        ("isotop", "isotope"),
        ("coincide.windows_ns", "coincide.window_ns"),
        ("coincide.Window_NS", "coincide.window_ns"),
        ("resolution.time_fwhm_ns", "resolution.time_fwhm_ps"),
        ("window_ns", "coincide.window_ns"),
        ("assign.group_by", "coincide.group_by"),
        ("input.units.tme", "input.units.time"),
    ],
)
def test_an_unknown_key_names_the_nearest(key, nearest):
    expected = f"unknown key {key}; the nearest valid key is {nearest}"
    assert refusal(nested(key, "3")) == f"c.yaml, line {2 + key.count('.')}: {expected}"
    assert refusal(nested(key, "")) == f"c.yaml, line {2 + key.count('.')}: {expected}"
    assert refusal("", f"{key}=3") == f"--set {key}=3: {expected}"


def test_merges_and_anchors():
    text = "x-a: &a {radius_mm: 50, length_mm: 60}\nx-b: &b {radius_mm: 1}\nfov:\n  length_mm: 70\n  <<: [*a, *b]\n"
    fov = load_config(saved(text)).fov
    assert (fov.radius_mm, fov.length_mm) == (50, 70)


def test_a_merge_does_not_take_the_blame_for_a_key_of_its_own():
    assert refusal("x-a: &a {radius_mm: 50}\nfov:\n  radius_mm: wide\n  <<: *a\n").startswith("c.yaml, line 3:")


def test_limits():
    bomb = "x-0: &a0 [x, x]\n" + "".join(f"x-{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 12))
    assert f"more than {document.MOST_VALUES:,} values" in refusal(bomb)
    assert "more than 20,000 values" in refusal("x-a: [" + "1," * 21_000 + "]")
    for endless in ("fov: &a {x: *a}", "fov: &a {<<: *a}", "fov: " + "[" * 100_000):
        assert f"nested more than {document.MOST_DEPTH} levels" in refusal(endless)
    assert "nested more than 16 levels" in refusal("", "a." * 2000 + "a=1")
    assert "larger than 256 kB" in refusal("#" * (document.MOST_BYTES + 1))
    assert load_config(saved("#" * document.MOST_BYTES)) == Config()


def test_a_path_that_is_no_file(tmp_path):
    for path in ("absent.yaml", tmp_path):
        with pytest.raises(ConfigError, match="cannot read the config"):
            load_config(path)


def test_later_files_win_and_set_wins_over_all():
    first = saved("seed: 2\nfov: {radius_mm: 10, length_mm: 20}\ninput: {keep: [a, b]}\n", "first.yaml")
    second = saved("fov: {length_mm: 30}\ninput: {keep: [c]}\nseed: 3\n", "second.yaml")
    config = load_config(first, second, overrides=["seed=4", "seed = 5"])
    assert (config.fov.radius_mm, config.fov.length_mm, config.input.keep, config.seed) == (10, 30, ("c",), 5)
    assert load_config(second, first).fov.length_mm == 20
    assert load_config(first, overrides={"fov.length_mm": 40}).fov.length_mm == 40
    assert load_config(first, overrides=["fov={length_mm: 40}"]).fov.radius_mm == 10


def test_the_message_names_the_source_that_won():
    first, second = saved("seed: 1\nfov: {radius_mm: wide}\n", "first.yaml"), saved("fov: {length_mm: 3}\n")
    with pytest.raises(ConfigError, match=r"^first\.yaml, line 2: fov\.radius_mm"):
        load_config(first, second, overrides=["fov.length_mm=4"])
    with pytest.raises(ConfigError, match=r"^first\.yaml, line 2: fov\.radius_mm"):
        load_config(first, overrides=["fov={length_mm: 4}"])
    with pytest.raises(ConfigError, match=r"^--set fov\.radius_mm=-1: fov\.radius_mm"):
        load_config(first, overrides=["fov.radius_mm=-1"])
    assert load_config(first, overrides=["fov.radius_mm=5"]).fov.radius_mm == 5


def test_set_changes_part_of_a_named_scanner():
    scanner = load_config(overrides=["scanner=petcoil2", "scanner.modules=12"]).scanner
    assert scanner == load_config(overrides=["scanner=PETcoil2"]).scanner.model_copy(update={"modules": 12})


@pytest.mark.parametrize("text", ["seed", "seed=", "=3", "fov..radius_mm=3", "input.tree=#a"])
def test_set_needs_a_key_and_a_value(text):
    assert "expected KEY=VALUE" in refusal("", text)


def test_one_override_need_not_be_in_a_list():
    assert load_config(overrides="seed=3").seed == 3


def test_isotope_spellings():
    assert {load_config(overrides={"isotope": name}).isotope.name for name in ("Na-22", "22Na", "na22")} == {"Na-22"}


def keys_of(section, prefix=""):
    for name, field in section.model_fields.items():
        yield prefix + name
        if hasattr(field.annotation, "model_fields"):
            yield from keys_of(field.annotation, f"{prefix}{name}.")


@pytest.mark.parametrize("value", ["x", "-1", "null", "[]", "[[1]]", "[{a: 1}]", "{a: 1}", "{name: [1]}", "''"])
def test_no_value_breaks_the_checks(value):
    for key in keys_of(Config):
        try:
            load_config(overrides=[f"{key}={value}"])
        except ConfigError as error:
            assert str(error).startswith(f"--set {key}="), error


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(st.integers(0, len(TEXT)), st.sampled_from(list(b"\0\t\n :-[]{}&*!|>'\"#%@\\\xff,?<"))), max_size=4
    )
)
def test_a_damaged_config_is_read_or_refused(edits):
    content = bytearray(TEXT.encode())
    for place, byte in edits:
        content[place] = byte
    try:
        load_config(saved(bytes(content)))
    except ConfigError as error:
        assert str(error).startswith("c.yaml, line ")


def test_the_command_exits_with_2_before_it_looks_at_inputs(tmp_path):
    result = mplor("coincide", "absent.root", "-o", "out.root", "-c", saved("coincide:\n  windw_ns: 3\n"))
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.startswith("mplor: error: c.yaml, line 2: unknown key coincide.windw_ns")
    assert [path.name for path in tmp_path.iterdir()] == ["c.yaml"]
