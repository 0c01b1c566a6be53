import pytest

from fastsky.batch.sources import Finder
from fastsky.core.errors import InputError

TRIGGER = '{"gps_time": 1400000000.25, "mass1": 30, "mass2": 25}'


def lay_out(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(TRIGGER)


def entries(*sources, **shared):
    finder = Finder([str(source) for source in sources], shared)
    return {entry.name: entry for item in finder.items() for entry in finder.entries(item)}


def test_a_folder_of_files_and_folders(tmp_path):
    lay_out(tmp_path, "a.json", "A.toml", "-b.json", ".c.json", "psd.xml.gz", "a.summary.json", "notes.txt")
    lay_out(tmp_path, "own/trigger.json", "own/truth.json", "own/H1_ASD.txt", "own/H-H1_X-1-1.gwf")
    lay_out(tmp_path, "frames/H-H1_X-1-1.gwf", "two/x.json", "two/y.json")
    found = entries(tmp_path, strain=("/frames",), psd=("H1:/psd.txt",), channel=("H1:X",))
    assert list(found) == ["_b", "A", "a~2", "own", "two"]
    assert found["A"].sources == {"strain": ("/frames",), "psd": ("H1:/psd.txt",), "channel": ("H1:X",)}
    assert found["own"].sources == {
        "strain": (f"{tmp_path}/own/H-H1_X-1-1.gwf",),
        "asd": (f"{tmp_path}/own/H1_ASD.txt",),
        "channel": ("H1:X",),
    }
    assert "2 possible triggers" in found["two"].problem
    assert entries(tmp_path / "own")["own"].trigger == found["own"].trigger


ROWS = [
    ["name", "trigger", "psd", "psd"],
    ["Zoë", "a b.json", "H1:h.txt", "L1:l.txt"],
    ["", "c.json", "", ""],
]


@pytest.mark.parametrize(
    ("delimiter", "encoding", "end", "above"),
    [
        (",", "utf-8", "\n", ""),
        (";", "cp1252", "\r\n", "sep=;\r\n"),
        ("\t", "utf-16", "\r\n", "Our trigger list\r\n\r\n"),
        (", ", "utf-8-sig", "\r", "# name, trigger and so on\r"),
    ],
)
def test_a_manifest_however_it_was_saved(tmp_path, delimiter, encoding, end, above):
    lay_out(tmp_path, "a b.json", "c.json")
    text = above + "".join(delimiter.join(row) + end for row in [*ROWS, [""] * 4])
    (tmp_path / "list.csv").write_bytes(text.encode(encoding))
    found = entries(tmp_path / "list.csv", psd=("/shared.xml",))
    assert {name: (entry.trigger, entry.sources["psd"], entry.problem) for name, entry in found.items()} == {
        "Zoë": (f"{tmp_path}/a b.json", (f"H1:{tmp_path}/h.txt", f"L1:{tmp_path}/l.txt"), ""),
        "c": (f"{tmp_path}/c.json", ("/shared.xml",), ""),
    }


def test_a_plain_list_of_paths(tmp_path):
    lay_out(tmp_path, "G1/trigger.json", "a, b.json", "bare/notes.txt")
    (tmp_path / "list").write_text("# tonight\nG1/trigger.json\n\na, b.json\ngone.json\nbare\n")
    found = entries(tmp_path / "list")
    assert [(name, bool(entry.problem)) for name, entry in found.items()] == [
        ("G1", False),
        ("a, b", False),
        ("gone", True),
        ("bare", True),
    ]


def test_rows_that_are_triggers_keep_every_digit(tmp_path):
    (tmp_path / "list.csv").write_text(
        "ID;GPS time;mass1;mass2;far\n../up;1400000000,123456789;30,5;25;1e-9\n"
    )
    ((name, entry),) = entries(tmp_path / "list.csv").items()
    trigger = entry.trigger.trigger()
    assert (name, trigger.gps_ns, trigger.template.mass1) == ("_._up", 1400000000_123456789, 30.5)


def test_a_bad_row_spoils_no_other(tmp_path):
    lay_out(tmp_path, "a.json")
    (tmp_path / "list.csv").write_text("name,trigger,psd\nw,,\nx,a.json,Z9:p\ny,a.json,p,q\nz,a.json\n")
    problems = [entry.problem for entry in entries(tmp_path / "list.csv").values()]
    assert "line 2 names no trigger" in problems[0] and "not a detector" in problems[1]
    assert "line 4 has more cells" in problems[2] and problems[3] == ""


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("trigger,strian\na.json,x\n", "Did you mean strain"),
        ("trigger,trigger\na.json,b.json\n", "twice"),
        ("\n", "is empty"),
        ("10 1e-46\n20 1e-47\n", "not a manifest"),
    ],
)
def test_a_manifest_that_cannot_be_trusted(tmp_path, text, message):
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        entries(tmp_path / "list.csv")


def test_a_manifest_may_give_a_date_and_a_chirp_mass(tmp_path):
    (tmp_path / "list.csv").write_text(
        "name,utc,mchirp,q,mass1,mass2\na,2015-09-14T09:50:45.4,26.1165,1,,\nb,2015-09-14T09:50:45.4,5,1,30,30\n"
    )
    for entry in entries(tmp_path / "list.csv").values():
        trigger = entry.trigger.trigger()
        assert trigger.gps_ns == 1126259462_400000000
        assert (trigger.template.mass1, trigger.template.mass2) == pytest.approx((30, 30), rel=1e-4)


def test_many_rows_with_one_name_take_one_try_each(tmp_path):
    class Counting(set):
        tries = 0

        def __contains__(self, name):
            self.tries += 1
            return super().__contains__(name)

    rows = "".join(f"same,{1400000000 + row},30,25\n" for row in range(2000))
    (tmp_path / "list.csv").write_text("name,gps_time,mass1,mass2\n" + rows)
    finder = Finder([tmp_path / "list.csv"], {})
    finder._taken = taken = Counting()
    names = [entry.name for entry in finder.entries(*finder.items())]
    assert names == ["same", *(f"same~{number}" for number in range(2, 2001))] and taken.tries <= 2 * 2000
