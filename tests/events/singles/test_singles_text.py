"""Tables of singles as people save them."""

import gzip

import pytest
from singles_files import MEASURED, TABLE, assert_holds, assert_refused, csv, in_lab_units, read, saved

CSV = csv(TABLE)
HEADER, *ROWS = CSV.splitlines()
TEXTS = {
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{f"separator {mark!r}": csv(TABLE, mark) for mark in (";", "\t", "|", " ", ", ", "   ")},
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "decimal commas": csv(TABLE, ";").replace(".", ","),
    "quoted decimal commas": '"' + csv(TABLE, '","').replace(".", ",").replace("\n", '"\n"')[:-1],
    "quotes": '"' + csv(TABLE, '","').replace("\n", '"\n"')[:-1],
    "whole lines in quotes": "".join(f'"{line}"\n' for line in CSV.splitlines()),
    "upper case": CSV.upper(),
    "words": CSV.replace("globalPos", "Global Pos ").replace("eventID", "event_id"),
    "title in a code page": ("Réglage du 12/03/2024, 10:30\n\n" + CSV).encode("cp1252"),
    "title as wide as the table": "singles of the run of last Monday\n" + csv(TABLE, " "),
    "commented header": "# " + CSV + "# the end\n",
    "blank rows": "\n" + CSV.replace("\n", "\n\n,,,,,,\n"),
    "trailing separators": CSV.replace("\n", ",,\n"),
    "repeated header": "\n".join([HEADER, *ROWS[:3], HEADER, *ROWS[3:], ""]),
    "index column": f",{HEADER}\n" + "".join(f"{index},{row}\n" for index, row in enumerate(ROWS)),
    "quoted separator": f"note,{HEADER}\n" + "".join(f'"a, b",{row}\n' for row in ROWS),
    "sparse notes": f"{HEADER},note\n{ROWS[0]},first\n" + "".join(f"{row},\n" for row in ROWS[1:]),
    "empty last column": (f"{HEADER},note\n" + "".join(f"{row},\n" for row in ROWS)).replace(",", "\t"),
    "typographic minus": CSV.replace(",-", ",\u2212"),
    "units in brackets": csv(in_lab_units(TABLE)).replace(
        "t,e,px,py,pz", "time (ps),Energy [keV],globalPosX (cm),globalPosY(cm),globalPosZ [cm]"
    ),
    "row of units": csv(in_lab_units(TABLE)).replace("t,e,px,py,pz", ",".join(MEASURED) + "\nps,keV,cm,cm,cm"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_ordinary_ways_to_save_text(name, caplog):
    assert_holds(read(saved("a.csv", TEXTS[name])))
    assert not caplog.text


BARE = csv({name: TABLE[name] for name in MEASURED})


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        (CSV.replace(ROWS[0], ROWS[0].replace("0.001", "n/a")), "line 2: 'n/a' in column time"),
        (BARE.replace("0.001,", "n/a,"), "line 2: 'n/a.*neither a title nor a row"),
        (CSV.replace(",1.5\n", ",\n"), "line 6: '' in column globalPosZ"),
        (CSV + "0,6,0.002", "line 8: 3 columns where the table has 7"),
        (csv(TABLE, ";").replace(".", ",").replace(";1,5\n", ";1.500\n"), "line 6: '1.500'.*decimal commas throughout"),
        (
            ";".join(MEASURED) + "\n1,234;511;10;20;30\n",
            "line 2: the comma in '1,234' could mark decimals or thousands",
        ),
        (CSV.replace("runID", "time"), "names time twice"),
        (CSV.replace("time", "time (keV)"), "time in kev, which is no unit of time"),
        ("\n".join(ROWS), r"7 columns and no header.*input\.columns"),
        ("0,1,2,3,4,5,6\n" + "\n".join(ROWS), "line 1: this could be a single or the columns' numbers"),
        (HEADER + "\n", "no row with at least 5 numbers"),
        ("1 " * 6000, "line 1: over 10,000 characters"),
        (gzip.compress(CSV.encode(), mtime=0), "unpack it"),
    ],
    ids=range(13),
)
def test_text_that_cannot_be_trusted(text, pattern):
    assert_refused(saved("a.csv", text), rf"a\.csv.*{pattern}")


def test_a_unit_in_the_header_must_agree_with_the_config():
    assert_refused(
        saved("a.csv", TEXTS["row of units"]), "time in ps, but input.units.time is ns", "input.units.time=ns"
    )


def test_a_last_line_that_may_be_cut_gets_a_warning(caplog):
    assert_holds(read(saved("a.csv", CSV.rstrip())))
    assert "the last line has no line end" in caplog.text
