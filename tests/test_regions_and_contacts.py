"""Tables of regions, and lists of contacts, are read rightly or get a question."""

import networkx
import numpy as np
import pytest

import simgrad as sg
from simgrad._cli import main
from simgrad._io.data.regions import read_regions


@pytest.fixture
def file(tmp_path):
    def write(text, name="t.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def regions(path, features=(), **where):
    return read_regions(path, "town", ["population", "stages"], features, where, None)


@pytest.mark.parametrize(
    "text",
    [
        "town,population_2019\nEly,900\nRye,400\n",
        "Census\nTown;Total population (2021)\n;persons\nEly;900\nRye;400\nTotal;1300\nSource: us\n",
        "town,population_density,population,population_65plus\nEly,7,900,80\nRye,5,400,30\n,,1300,\n",
        "town,population\nEly,900\nRye,400\nELY,900\n",
    ],
)
def test_each_region_gets_its_population(text, file):
    assert regions(file(text)).settings == {"Ely": {"population": 900}, "Rye": {"population": 400}}


TWICE = "state,town,population\nMA,Ely,900\nNY,Ely,400\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TWICE, 'line 3: "Ely" is also on line 2.\n.*--where "state=NY"'),
        (
            "town,residents,population_density\nEly,900,7\n",
            'is "population_density" the population',
        ),
        ("town,stages,population (thousands)\nEly,2,9\n", r"thousands\)\" the population"),
        ("town,population_2010,population_2020\nEly,8,9\n", 'in "population_2010", or in'),
        ("town,population\n,thousands\nEly,9\n", "in thousands"),
        ("town,population\n,Tsd.\nEly,9\n", 'line 2: is "Tsd." the unit'),
        ("town,population,,\n,men,women,all\nEly,4,5,9\n", 'two columns are called "population"'),
        ("Population, in thousands\ntown,population\nEly,9\nRye,4\n", "in thousands"),
        ("town,population,stages\nEly,900,1\nRye,,2\n", 'line 3: "Rye" has no "population"'),
        ("town,population\nEly,900\nRye,many\n", 'line 3: "many"'),
        ("town,population\nEly,about 900\nRye,400\n", 'line 2: "about 900"'),
        ("town,size\nEly,900\n", "no column is named as one of the model's settings"),
    ],
)
def test_a_doubt_about_regions_is_named(text, message, file):
    with pytest.raises(sg.InputError, match=message):
        regions(file(text))


def test_a_feature_may_be_named_after_a_setting(file):
    found = regions(file("town,population_density\nEly,7\nTotal,7\n"), ["population_density"])
    assert found.settings == {"Ely": {}} and found.features == {"Ely": [7]}


def test_where_picks_among_regions_too_and_their_total_is_no_region(file, tmp_path):
    rows = [
        f"{d},NY,{town},{n}\n" for town in ("Ely", "Total") for d, n in enumerate([3, 9, 20, 8, 2])
    ]
    data = file("day,state,town,ill\n" + "".join(rows), "data.csv")
    job = f"calibrate sir {data} --match ill=ill --by town --regions {file(TWICE)} --where state=NY"
    assert main([*job.split(), "--set", "gamma=1", "--out", str(tmp_path / "fit")]) == 0
    fit = sg.Fit.load(tmp_path / "fit")
    assert list(fit.values) == ["Ely"] and fit.model["settings"]["population"] == 400


@pytest.mark.parametrize(
    ("text", "degrees"),
    [
        ("10 11\n11 10\n11 9\n", [1, 1, 2]),
        ("# Friends\nsource,target,weight\nann,bob,2\nbob,cy,0.5\n", [2, 2.5, 0.5]),
        ("ann;bob\nbob;cy\n", [1, 2, 1]),
        ("1 2 0.5\n2 3 7.5\n3 1 9\n", [9.5, 8, 16.5]),
        ("20\t7\t8\tA\tA\n20\t8\t9\tA\tB\n40\t8\t7\tA\tA\n", [2, 3, 1]),
        ("i,j,minutes\n1,2,60\n1,3,1\n", [61, 60, 1]),
        ("i,j,time spent\n1,2,60\n1,3,1\n", [61, 60, 1]),
        (",pupil_a,pupil_b,age_a,Gewicht\n0,1,2,9,60\n1,1,3,9,1\n", [61, 60, 1]),
        ("Survey\nfrom,to,length\nid,id,minutes\n1,2,60\n1,3,1\nTotal,,61\n", [61, 60, 1]),
        ("i,j,minutes\n1,2,40\n1,2,20\n1,3,1\n", [61, 60, 1]),
        ("day,i,j,minutes\n1,1,2,30\n1,2,1,30\n2,1,2,30\n2,1,3,1\n", [61, 60, 1]),
        ("1 2 1600000000\n2 3 1600000020\n3 1 1600000040\n1 2 1600000060\n", [3, 3, 2]),
        ("1,2,2020-03-01\n2,3,2020-03-01\n3,1,2020-03-02\n1,2,2020-03-02\n", [3, 3, 2]),
        ("1 2 60 1600000000\n2 3 5 1600000020\n", [60, 65, 5]),
        ("source,target\naB,Ab\nAB,ab\n", [1, 1, 1, 1]),
        ("i,j,duration\n1,2,20\n1,2,20\n1,2,20\n1,3,1\n", [61, 60, 1]),
        ("i,j,weight\n1,2,60\n1,2,60\n1,3,1\n", [61, 60, 1]),
        ("1 2 {'weight': np.float64(60.0)}\n1 3 {}\n", [61, 60, 1]),
        ("source,target,school\n1,2,60\n1,3,7\n", [2, 1, 1]),
        ("%%MatrixMarket matrix coordinate pattern\n3 3 2\n2 1\n3 1\n", [2, 1, 1]),
        ('"from" "to"\n"1" 5 6\n"2" 5 7\n', [2, 1, 1]),
        ("i j\nj k\n", [1, 2, 1]),
        ("P01,P02\nP03,P04\n", [1, 1, 1, 1]),
    ],
)
def test_a_list_of_contacts_becomes_a_graph(text, degrees, file):
    assert sg.read_contacts(file(text)).degree.tolist() == degrees


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 20\n2 3 40\n3 1 60\n1 2 80\n", "is column 3 a weight, or a time"),
        ("1 2 5 20\n2 3 4 40\n3 1 6 60\n", "is column 4 a weight, a time, or neither"),
        ("0 1 2\n0 2 3\n0 3 1\n", "which two columns hold the people"),
        ("i,j,minutes,touches\n1,2,60,3\n", 'is "minutes" or "touches" the weight'),
        ("i,j,distance\n1,2,60\n", 'is "distance" the weight'),
        ("i,j,start,end\n1,2,60,90\n", 'is "end" the weight'),
        ("i,j\nAnn,Bob\nCy,ANN\n", 'line 3: is "ANN" the same person as "Ann" on line 2'),
        ("h1,m1,h2,m2\nB,1,B,2\nB,2,E,3\n", "which two columns hold the people"),
        ("person_id,household_id\n1,1\n2,1\n", "which two columns hold the people"),
        ("household_a,id_a,household_b,id_b\n7,1,8,1\n", "several households"),
        ("ann,bob\ncy,dee\n", 'are "ann" and "bob" headings, or two people'),
        ("i,j,w\n1,2,3\n1,,4\n", "line 3: a contact needs two people"),
        ("i,j\n1,2\n1,\n", "line 3: a contact needs two people"),
        ("i,j,minutes\n1,2,3\n1,3,-4\n", "line 3: a contact's weight"),
    ],
)
def test_a_doubt_about_contacts_is_named(text, message, file):
    with pytest.raises(sg.InputError, match=message):
        sg.read_contacts(file(text))


@pytest.mark.parametrize("write", [networkx.write_edgelist, networkx.write_weighted_edgelist])
def test_what_networkx_writes_has_its_degrees(write, tmp_path):
    rng = np.random.default_rng(0)
    for seed in range(10):
        graph = networkx.barabasi_albert_graph(40, 3, seed)
        for edge in graph.edges.values():
            edge["weight"] = int(rng.integers(1, 9)) / rng.choice([1, 1, 4]).item()
        write(graph, tmp_path / "t.txt")
        degrees = [graph.degree(node, "weight") for node in sorted(graph)]
        assert sg.read_contacts(tmp_path / "t.txt").degree.tolist() == degrees
