"""Darwin Core archives, clause by clause of the text guide, and other files with several parts."""

import zipfile

import geopandas
import pandas as pd
import pyogrio
import pytest

from xcba import XcbaError, XcbaWarning, limits, read_records

TERMS = "http://rs.tdwg.org/dwc/terms/"
PLACES = [[20.5, 30.25], [21.5, 31.25]]


def fields(*terms, start=0):
    return "".join(f'<field index="{k}" term="{TERMS}{t}"/>' for k, t in enumerate(terms, start))


def entity(body, attributes="", files=("o.txt",), tag="core", row="Occurrence"):
    places = "".join(f"<location>{name}</location>" for name in files)
    return f'<{tag} rowType="{TERMS}{row}" {attributes}><files>{places}</files>{body}</{tag}>'


def meta(*entities, prolog=""):
    return f'{prolog}<archive xmlns="http://rs.tdwg.org/dwc/text/">{"".join(entities)}</archive>'


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


PLAIN = fields("decimalLongitude", "decimalLatitude", "locality")


@pytest.mark.parametrize(
    ("attributes", "content", "locality"),
    [
        ("", '20.5,30.25,"Río, alto"\n21.5,31.25,b\n', "Río, alto"),
        ('fieldsTerminatedBy="|"', "20.5|30.25|a,b\n21.5|31.25|b", "a,b"),
        ('fieldsTerminatedBy="\t"', "20.5\t30.25\ta b\n21.5\t31.25\tb", "a b"),
        ('linesTerminatedBy="\\r\\n"', "20.5,30.25,a\r\n21.5,31.25,b\r\n", "a"),
        ('linesTerminatedBy=";"', "20.5,30.25,a;21.5,31.25,b;", "a"),
        ('fieldsEnclosedBy=""', '20.5,30.25,"a\n21.5,31.25,b"\n', '"a'),
        ('fieldsEnclosedBy="\'"', "20.5,30.25,'a,b'\n21.5,31.25,b\n", "a,b"),
        ("fieldsEnclosedBy='\"'", '20.5,30.25,"a\n""b"""\n21.5,31.25,b\n', 'a\n"b"'),
        ('encoding="ISO-8859-1"', "20.5,30.25,Río\n21.5,31.25,b".encode("latin-1"), "Río"),
        ('encoding="UTF-16"', "20.5,30.25,Río\n21.5,31.25,b".encode("utf-16"), "Río"),
        ('ignoreHeaderLines="2"', "A title\nlat,lon,where\n20.5,30.25,a\n21.5,31.25,b", "a"),
        ("", "20.5,30.25,a,undeclared\n21.5,31.25,b,column", "a"),
    ],
)
def test_how_meta_xml_describes_a_file(tmp_path, attributes, content, locality):
    members = {"meta.xml": meta(entity(PLAIN, attributes)), "o.txt": content}
    found = read_records(zipped(tmp_path / "a.zip", members))
    assert found[["x", "y"]].to_numpy().tolist() == PLACES
    assert list(found.locality) == [locality, found.locality[1]]


def test_defaults_dates_and_files_in_folders(tmp_path):
    body = fields("decimalLongitude", "decimalLatitude", "eventDate")
    body += f'<field index="3" term="{TERMS}occurrenceStatus" default="present"/>'
    body += f'<field term="{TERMS}scientificName" default="Lutra lutra"/>'
    core = entity(body, 'dateFormat="MMDDYYYY" ignoreHeaderLines="1"', ["./a.txt", "data/b.txt"])
    members = {
        "dwc/meta.xml": meta(core),
        "dwc/a.txt": "a,b,c,d\n20.5,30.25,03042020,",
        "dwc/data/b.txt": "a,b,c,d\n21.5,31.25,01022019,absent",
    }
    found = read_records(zipped(tmp_path / "a.zip", members), time="eventDate")
    assert found[["x", "y"]].to_numpy().tolist() == PLACES
    assert list(found.occurrenceStatus) == ["present", "absent"]
    assert list(found.scientificName) == ["Lutra lutra"] * 2
    assert list(found.time.astype(str)) == ["2020-03-04", "2019-01-02"]


def events(tmp_path, rows):
    terms = fields("eventID", "parentEventID", "decimalLongitude", "decimalLatitude")
    seen = '<coreId index="1"/>' + fields("scientificName")
    described = meta(
        entity('<id index="0"/>' + terms, files=["e.txt"], row="Event"),
        entity('<coreid index="0"/>', files=["m.txt"], tag="extension", row="MeasurementOrFact"),
        entity(seen, tag="extension"),
    )
    occurrences = "Lutra lutra,visit\nMeles meles,visit\nLutra lutra,other\nLutra lutra,lost"
    return zipped(tmp_path / "a.zip", {"meta.xml": described, "e.txt": rows, "o.txt": occurrences})


def test_occurrences_take_their_place_from_events(tmp_path):
    found = read_records(events(tmp_path, "site,,20.5,30.25\nvisit,site,,\nother,site,21.5,31.25"))
    assert found[["x", "y"]][:3].to_numpy().tolist() == [PLACES[0], *PLACES]
    assert list(found.scientificName.str[0]) == list("LMLL")
    assert found.x.isna().tolist() == [False, False, False, True]
    assert read_records(events(tmp_path, "visit,other,,\nother,visit,,")).x.isna().all()
    with pytest.raises(XcbaError, match="have the id 'visit'"):
        read_records(events(tmp_path, "visit,,20.5,30.25\nvisit,,21.5,31.25"))


@pytest.mark.parametrize(
    ("described", "message"),
    [
        (meta(entity(PLAIN), prolog='<!DOCTYPE a [<!ENTITY e "text">]>'), "XML entity"),
        (meta(entity(PLAIN, files=["../o.txt"])), "not in its folder"),
        (meta(entity(PLAIN, files=["/o.txt"])), "not in its folder"),
        (meta(entity(PLAIN, files=["file:///elsewhere/p.txt"])), "not in its folder"),
        (meta(entity(PLAIN + fields("sex", start=10**8))), "up to 10,000"),
        (meta(entity(PLAIN, 'encoding="none"')), "unknown encoding"),
        (meta(entity(PLAIN))[:-3], "not valid XML"),
        (meta(entity(PLAIN), " " * limits.META_XML_BYTES), "limit of 4 MB"),
    ],
    ids=range(8),
)
def test_archives_that_are_refused(tmp_path, described, message):
    members = {"d/meta.xml": described, "d/o.txt": "1,2,a", "o.txt": "1,2,a"}
    with pytest.raises(XcbaError, match=message):
        read_records(zipped(tmp_path / "a.zip", members))


def kml(*folders, prolog=""):
    body = "".join(f"<Folder><name>{name}</name>{inner}</Folder>" for name, inner in folders)
    return f'{prolog}<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'


def mark(shape, coordinates):
    return f"<Placemark><{shape}><coordinates>{coordinates}</coordinates></{shape}></Placemark>"


def test_a_kmz_with_nested_folders_and_a_path(tmp_path, monkeypatch):
    inner = f"<Folder><name>pools</name>{mark('Point', '21.5,31.25,0')}</Folder>"
    walk = mark("LineString", "20,30 21,31")
    document = kml(("river", mark("Point", "20.5,30.25,9") + inner), ("walk", walk))
    path = zipped(tmp_path / "r.kmz", {"../doc.kml": document, "files/readme.txt": "icons"})
    with pytest.warns(XcbaWarning, match="1 paths or areas in folders 'walk'"):
        found = read_records(path)
    if "LIBKML" not in pyogrio.list_drivers():
        # GDAL's other KML driver lists an inner folder first.
        found = found[::-1]
    assert found[["x", "y"]].to_numpy().tolist() == PLACES
    assert list(found.folder) == ["river", "pools"]
    assert not (tmp_path.parent / "doc.kml").exists()
    monkeypatch.setattr(limits, "UNPACKED_KML_BYTES", 100)
    with pytest.raises(XcbaError, match="unpacks to"):
        read_records(path)
    (tmp_path / "r.kml").write_text(document)
    with pytest.raises(XcbaError, match="limit"):
        read_records(tmp_path / "r.kml")


def test_no_entity_in_a_kml(tmp_path):
    text = kml(("&e;", mark("Point", "1,2")), prolog='<!DOCTYPE kml [<!ENTITY e "text">]>')
    (tmp_path / "r.kml").write_text(text)
    with pytest.raises(XcbaError, match="XML entity"):
        read_records(tmp_path / "r.kml")


def test_a_gpx_track_with_and_without_waypoints(tmp_path):
    def gpx(before):
        points = "".join(f'<trkpt lon="{x}" lat="{y}"/>' for x, y in PLACES)
        text = f'<gpx version="1.1" creator="a">{before}<trk><trkseg>{points}</trkseg></trk></gpx>'
        (tmp_path / "r.gpx").write_text(text)
        return read_records(tmp_path / "r.gpx")[["x", "y"]].to_numpy().tolist()

    assert gpx("") == PLACES
    with pytest.warns(XcbaWarning, match="'waypoints', 'track_points'"):
        assert gpx('<wpt lon="1" lat="2"/>') == [[1, 2]]


def test_several_layers_or_sheets_are_named(tmp_path):
    table = pd.DataFrame(PLACES, columns=["lon", "lat"])
    points = geopandas.GeoSeries.from_xy(table.lon, table.lat, crs=3857)
    points.buffer(1).to_file(path := tmp_path / "r.gpkg", layer="reserves")
    points.to_file(path, layer="otters")
    assert read_records(path)[["x", "y"]].to_numpy().tolist() == PLACES
    points.to_file(path, layer="badgers")
    with pytest.warns(XcbaWarning, match="'otters', 'badgers'"):
        read_records(path)
    with pd.ExcelWriter(tmp_path / "r.xlsx") as book:
        for name in ("May", "June"):
            table.to_excel(book, sheet_name=name)
    with pytest.raises(XcbaError, match="'May', 'June'"):
        read_records(tmp_path / "r.xlsx")
