from pathlib import Path

import numpy as np
import pytest
from formats.data_files import picture, read, workbook
from formats.test_data import npy, npz

import stairverify as sv

CLASSES = ("--classes", "ant,big cat,Class 1,Class 2")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "set/10.png", "set/9.png", "set/é.png", "two/a/1.png", "two/b/1.png":
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(picture(np.uint8([[1, 2, 3]])))
    Path("rows.csv").write_text("5,5,5\n6,6,6\n7,7,9\n")
    Path("named.csv").write_text("id,a,b,c\n10,5,5,5\n9,6,6,6\n4,7,7,9\n")


def labels(inputs, content, *flags):
    Path("labels").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read(*inputs.split(), "--labels", "labels", *flags).labels.tolist()


@pytest.mark.parametrize(
    "content",
    [
        "2\n3\n1",
        "2,3,1",
        "0\n2\n3\n1",
        ",0\n0,2\n1,3\n2,1",
        "digit\n2.0\n3.0\n1.0",
        "x.png 2\ny.png 3\nz.png 1",
        "file,label,remark\nx,2,ok\ny,3,\nz,1,ok",
        "x,2,ok\ny,3,ok\nz,1,ok",
        "0,1,2,3\n0,0,1,0\n0,0,0,1\n0,1,0,0",
        "a,b,c,d\nFalse,False,True,False\nFalse,False,False,True\nFalse,True,False,False",
        "Class 2,big cat,Class 1\n0,0,1\n1,0,0\n0,1,0",
        "Class 1\nClass 2\nbig cat",
        "species\nclass 1\nClass 2\nBig Cat",
        npy(["Class 1", "Class 2", "big cat"]),
        npz(y=[2, 3, 1], x=[0]),
        workbook(Labels=[["label"], [2], [3], [1]]),
    ],
    ids=lambda content: ascii(content[:10]),  # after that, a workbook has the time of day
)
def test_labels_in_order(content):
    assert labels("rows.csv", content, *CLASSES) == [2, 3, 1]


@pytest.mark.parametrize(
    "content",
    [
        "file,label\né.png,1\n9.png,3\n10.png,2",
        "file;label\né.png;1\n9.png;3\n10.png;2".encode("cp1252"),
        "e\u0301.png 1\n9.png 3\nother.png 0\n10.png 2",
        "id,label\né,1\n9,3\n10,2",
        "C:\\old\\é.png,1\nC:\\old\\9.png,3\n./set/10.png,2",
        "photo,animal\né.png,big cat\n9.png,Class 2\n10.png,Class 1",
        "animal,fold,photo\nbig cat,0,é.png\nClass 2,0,9.png\nClass 1,1,10.png",
        ",label,image\n0,1,é.png\n1,3,9.png\n2,2,10.png",
    ],
    ids=lambda content: ascii(content[:16]),
)
@pytest.mark.parametrize("inputs", ["set", "set/10.png set/9.png set/é.png"])
def test_labels_by_file_name(inputs, content):
    assert labels(inputs, content, *CLASSES) == [2, 3, 1]


def test_labels_by_folder_and_by_identifier():
    assert labels("two", "b/1.png,3\na/1.png,2") == [2, 3]
    assert labels("set/9.png", "10.png,2\n9.png,3") == [3]
    assert labels("named.csv", "id,label\n4,1\n9.0,3\n10,2") == [2, 3, 1]
    assert labels("named.csv", "4,1\n9,3\n10,2", "--label-column", "last") == [2, 3, 1]
    assert labels("rows.csv", "true,guess\n2,0\n3,0\n1,0", "--label-column", "true") == [2, 3, 1]


def test_a_class_may_be_named_like_a_header():
    names = ("--classes", "clutter,target,a,b")
    assert labels("rows.csv", "clutter\ntarget\nclutter", *names) == [0, 1, 0]


def test_pictures_paired_by_position_are_noted():
    Path("labels").write_text("2\n3\n1")
    assert "in this order: 'set/10.png', 'set/9.png'" in read("set", "--labels", "labels").notes[0]


@pytest.mark.parametrize(
    ("inputs", "content", "message"),
    [
        ("set", "9.png,1\n10.png,2\nx.png,0", "'set/é.png' is not in column 1"),
        ("set", "9.jpg,1\n10.jpg,2\né.jpg,0", "'set/10.png' is not in column 1"),
        ("set/9.png", "9.png,1\n9.png,2", "lines 1-2 are all about 'set/9.png'"),
        ("two", "1.png,1\n2.png,2", "line 1 fits both"),
        ("two", "a/1.png,1\nc/1.png,2", "'two/b/1.png' is not in"),
        ("named.csv", "id,label\n1,1\n2,3\n3,2", "'10' is not in column 1"),
        ("rows.csv", "1\n2\n3\n1", "4 of the lines 1 to 4.*for 3 inputs"),
        ("rows.csv", "cat\ndog\ncat", "line 1: 'cat'.*--classes cat,dog"),
        ("rows.csv", "1\n-1\n1", "line 2: .*--classes -1,1"),
        ("rows.csv", "1,2\n2,3\n3,1", "--label-column"),
        ("rows.csv", "a,b,d\n1,0,0\n0,1,0\n0,0,1", "3 one-hot columns.*4 classes"),
    ],
)
def test_refusal_names_the_cause_and_the_remedy(inputs, content, message):
    with pytest.raises(sv.InputError, match=f"labels: .*{message}"):
        labels(inputs, content)


def test_classes_may_be_numbers_or_stand_in_a_file():
    assert labels("rows.csv", npy([4, 1, 2]), "--classes", "1,2,3,4") == [3, 0, 1]
    Path("names.txt").write_text("ant\ntench, a fish\nbee\ncow\n")
    assert labels("rows.csv", "cow\ntench, a fish\nant", "--classes", "names.txt") == [3, 1, 0]
    assert read("rows.csv", "--classes", "names.txt", "--label", "bee").labels.tolist() == [2] * 3
    for names, message in ("a,b", "names 2 .* 4 classes"), ("a,b,a,c", "twice"), ("gone", "read"):
        with pytest.raises(sv.InputError, match=f"--classes .*{message}"):
            read("rows.csv", "--classes", names)


@pytest.mark.parametrize(
    ("inputs", "own", "other"),
    [
        ("x_test", "y_test", "y_train"),
        ("X_val", "Y_val", "y"),
        ("test_images", "test_labels", "train_labels"),
        ("testX", "testY", "trainY"),
        ("x", "labels", "y_test"),
    ],
)
def test_an_array_takes_the_labels_of_the_same_name(inputs, own, other):
    arrays = {inputs: np.ones((2, 3)), other: [0, 0]}
    np.savez("all.npz", **arrays, **{own: [3, 1]})
    assert read(f"all.npz:{inputs}").labels.tolist() == [3, 1]
    np.savez("all.npz", **arrays)
    assert read(f"all.npz:{inputs}").labels is None


def test_stored_labels_are_not_read_if_others_are_given():
    Path("kinds.csv").write_text("a,b,c,target\n1,2,3,0.75\n")
    assert read("kinds.csv", "--label", 2).labels.tolist() == [2]
    assert labels("kinds.csv", "1") == [1]
    assert read("kinds.csv", classes=None).inputs.tolist() == [[1, 2, 3]]
