import pytest

from ipi_symplectic import InputError
from ipi_symplectic.io.labels import atomic_numbers, parse_elements


def test_labels_that_fit_one_element_need_no_help():
    labels = ["Al", "AL", "al", "D", "T", "OW", "HW1", "1HW", "C13", "Ca", "O_2", "Li+"]
    assert atomic_numbers(labels).tolist() == [13, 13, 13, 1, 1, 8, 1, 1, 6, 20, 8, 3]


def test_masses_or_a_map_settle_a_label_with_two_readings():
    labels, masses = ["CA", "CA", "HO", "HO", "NA"], [12.011, 40.08, 2.014, 164.9, 22.99]
    assert atomic_numbers(labels, masses).tolist() == [6, 20, 1, 67, 11]
    assert atomic_numbers(["CA", "B"], elements=parse_elements("CA:C B=ar")).tolist() == [6, 18]


@pytest.mark.parametrize(
    ("label", "mass", "message"),
    [
        ("CA", None, "could mean C or Ca; .* CA:C"),
        ("MW", 1.0, "names no element"),
        ("X", 1.0, "names no element"),
        ("WAT", 18.0, "reads as W, but its mass is 18"),
    ],
)
def test_other_labels_are_refused(label, mass, message):
    with pytest.raises(InputError, match=message):
        atomic_numbers([label], None if mass is None else [mass])


@pytest.mark.parametrize("text", ["OW", "OW:Ox", ":O", "OW:O, OW:H"])
def test_a_bad_map_is_refused(text):
    with pytest.raises(InputError, match="elements"):
        parse_elements(text)
