"""Finding scans and their companions. Only names matter here, so the files are empty."""

import json

import pytest

from pydra_fodl0 import InputError
from pydra_fodl0.bids.dataset import (
    MASK_SUFFIXES,
    TABLE_SUFFIXES,
    Selection,
    companion,
    find_scans,
    read_filters,
)
from pydra_fodl0.bids.names import BidsScan

SCANS = [
    "sub-01/ses-a/dwi/sub-01_ses-a_acq-hi_dir-AP_run-01_dwi.nii.gz",
    "sub-01/ses-a/dwi/sub-01_ses-a_acq-hi_dir-PA_run-02_dwi.nii",
    "sub-01/ses-b/dwi/sub-01_ses-b_part-mag_dwi.nii.gz",
    "sub-010/dwi/sub-010_acq-1.5mm_dwi.nii.gz",
    "sub-02/ses-b/dwi/sub-02_ses-b_acq-lo_dwi.nii.gz",
]
OTHERS = [
    "sub-01/ses-b/dwi/sub-01_ses-b_part-phase_dwi.nii.gz",
    "sub-01/ses-b/dwi/._sub-01_ses-b_dwi.nii.gz",
    "sub-01/ses-b/dwi/sub-01_ses-b_sbref.nii.gz",
    "sub-01/ses-b/fmap/sub-01_ses-b_dir-PA_dwi.nii.gz",
    "sub-03/anat/sub-03_T1w.nii.gz",
    "derivatives/other/sub-01/dwi/sub-01_desc-preproc_dwi.nii.gz",
    "sourcedata/sub-04/dwi/sub-04_dwi.nii.gz",
]


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


@pytest.fixture
def root(tmp_path):
    return touch(tmp_path / "my [étude]", *SCANS, *OTHERS)


def found(root, **selection):
    scans = find_scans(root, Selection(**selection))
    return [SCANS.index(scan.dwi.relative_to(root).as_posix()) for scan in scans]


@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        ({}, [0, 1, 2, 3, 4]),
        ({"participants": ["01"]}, [0, 1, 2]),
        ({"participants": ["sub-02", "010", "02", "03"]}, [3, 4]),
        ({"sessions": ["ses-b"]}, [2, 4]),
        ({"participants": ["01"], "sessions": ["a"]}, [0, 1]),
        ({"filters": {"acquisition": ["hi", "lo"], "suffix": "dwi"}}, [0, 1, 4]),
        ({"filters": {"direction": "PA"}}, [1]),
        ({"filters": {"run": 1}}, [0]),
        ({"filters": {"run": "02"}}, [1]),
        ({"filters": {"run": None, "session": "*"}}, [2, 4]),
        ({"filters": {"acquisition": [None, "lo"], "space": None}}, [2, 4]),
        ({"filters": {"acquisition": "*"}, "sessions": ["b"]}, [4]),
        ({"filters": {"acquisition": "(?i)^H", "regex_search": "true"}}, [0, 1]),
        ({"filters": {"acquisition": ["^l", None], "regex_search": True}}, [2, 4]),
        ({"filters": {"run": [2], "datatype": "dwi", "regex_search": True}}, [1]),
        ({"filters": {"subject": "01", "regex_search": "false"}}, [0, 1, 2]),
        ({"filters": {"session": "<Query.NONE: 1>", "run": "<Query.OPTIONAL: 3>"}}, [3]),
    ],
)
def test_selection(root, selection, expected):
    assert found(root, **selection) == expected


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"participants": ["01", "1"]}, "no participant sub-1. It has: sub-01, sub-010, sub-02,"),
        ({"participants": [".*"]}, "no participant sub-.*"),
        ({"participants": ["03"]}, "no diffusion scan of sub-03"),
        ({"sessions": ["a", "c"]}, "no scan in ses-c. It has: ses-a, ses-b."),
        ({"participants": ["010"], "sessions": ["a"]}, "It has: none."),
        ({"filters": {"acquisition": "mid"}}, "The scans are: sub-010_acq-1.5mm, sub-01_ses-a"),
        ({"filters": {"acq": "hi"}}, "unknown entity acq."),
        ({"filters": {"run": "first"}}, "first"),
        ({"filters": {"acquisition": "(", "regex_search": True}}, "cannot be used"),
        ({"filters": {"session": {"a": 1}}}, "session"),
    ],
)
def test_a_choice_that_matches_nothing_is_refused(root, selection, message):
    with pytest.raises(InputError) as refusal:
        found(root, **selection)
    assert message in str(refusal.value)


def test_the_folder_above_a_data_set_gets_a_hint(root):
    touch(root, "dataset_description.json")
    with pytest.raises(InputError, match=r"no sub-\* folder. Did you mean .*étude"):
        found(root.parent)


def test_links_are_followed_and_keep_their_names(root, tmp_path):
    (root / "sub-02").rename(tmp_path / "elsewhere")
    (root / "sub-02").symlink_to(tmp_path / "elsewhere")
    (root / SCANS[0]).unlink()
    (root / SCANS[0]).symlink_to("not fetched")
    (tmp_path / "link").symlink_to(root)
    assert found(tmp_path / "link") == [0, 1, 2, 3, 4]


def test_a_data_set_inside_a_derivatives_folder(tmp_path):
    assert found(touch(tmp_path / "sub-x" / "derivatives" / "qsiprep", SCANS[0])) == [0]


@pytest.mark.parametrize("content", ["{", "[]", '{"run": 1}', '{"DWI": {}}', '{"dwi": "a"}'])
def test_a_bad_filter_file_is_named(tmp_path, content):
    (tmp_path / "filter.json").write_text(content)
    with pytest.raises(InputError, match=r"filter\.json"):
        read_filters(tmp_path / "filter.json")


def test_only_the_dwi_section_of_a_filter_file_counts(tmp_path):
    (tmp_path / "f.json").write_text(json.dumps({"t1w": {"run": 1}, "dwi": {"run": None}}))
    assert read_filters(tmp_path / "f.json") == {"run": None}
    (tmp_path / "f.json").write_text(json.dumps({"t1w": {"run": 1}}))
    assert read_filters(tmp_path / "f.json") == {}


def test_tables_are_inherited_from_the_nearest_and_most_fully_named(root):
    tables = [
        "dwi.bvec",
        "acq-hi_dwi.bvec",
        "sub-01/ses-a/dwi/sub-01_ses-a_acq-hi_dir-PA_dwi.bvec",
        "sub-01/ses-b/sub-01_ses-b_dwi.bvec",
    ]
    decoys = [
        "sub-01/ses-a/dwi/sub-01_ses-a_acq-hi_dir-AP_run-03_dwi.bvec",
        "sub-01/ses-b/dwi/sub-01_ses-b_acq-other_dwi.bvec",
        "sub-01/ses-b/dwi/sub-01_ses-b_sbref.bvec",
        "sub-01/dwi.bvec.bak",
    ]
    scans = find_scans(touch(root, *tables, *decoys), Selection())
    expected = [root / tables[index] for index in (1, 2, 3, 0, 0)]
    assert [companion(scan, ("dwi.bvec",)) for scan in scans] == expected
    assert companion(scans[0], ("dwi.bval",)) is None


def test_tables_that_apply_equally_are_refused(root):
    scan = find_scans(touch(root, "acq-hi_dwi.bval", "dir-AP_dwi.bval"), Selection())[0]
    with pytest.raises(InputError, match=r"acq-hi_dwi\.bval and .*dir-AP_dwi\.bval apply equally"):
        companion(scan, ("dwi.bval",))


def test_a_resampled_scan_takes_only_the_table_and_mask_of_its_space(tmp_path):
    names = [
        "dwi/sub-1_run-1_space-ACPC_desc-preproc_dwi.nii.gz",
        "dwi/sub-1_run-1_space-T1w_desc-preproc_dwi.nii.gz",
        "dwi/sub-1_run-1_space-ACPC_desc-brain_mask.nii.gz",
        "dwi/sub-1_run-2_space-T1w_desc-brain_mask.nii.gz",
        "dwi/sub-1_run-1_space-T1w_desc-lesion_mask.nii.gz",
        "dwi/sub-1_run-1_desc-brain_mask.nii.gz",
        "dwi/sub-1_run-1_dwi.bvec",
        "anat/sub-1_space-T1w_desc-brain_mask.nii.gz",
    ]
    touch(tmp_path / "sub-1", *names)
    scans = find_scans(tmp_path, Selection())
    assert [companion(s, MASK_SUFFIXES) for s in scans] == [tmp_path / "sub-1" / names[2], None]
    assert [companion(s, ("dwi.bvec",)) for s in scans] == [None, None]


def test_a_resampled_scan_inherits_tables_that_name_no_space(tmp_path):
    touch(tmp_path, "sub-1/dwi/sub-1_space-T1w_dwi.nii", "dwi.bval", "dwi.bvec", "space-X_dwi.bval")
    (scan,) = find_scans(tmp_path, Selection())
    assert [companion(scan, (name,)).name for name in TABLE_SUFFIXES] == ["dwi.bval", "dwi.bvec"]


@pytest.mark.parametrize(
    ("source", "usual", "expected"),
    [
        ("run-01_desc-preproc", "fod.nii.gz", "run-01_model-fodl0_param-fod_dwimap.nii.gz"),
        ("acq-a", "csf_voxels.nii.gz", "acq-a_model-fodl0_param-csfvoxels_dwimap.nii.gz"),
        ("desc-clean", "sum.nii.gz", "model-fodl0_param-sum_desc-clean_dwimap.nii.gz"),
        ("res-2_desc-x", "fa.nii.gz", "model-fodl0_param-fa_res-2_desc-x_dwimap.nii.gz"),
        ("res-2_desc-x", "fit.json", "res-2_model-fodl0_desc-x_fit.json"),
        ("space-T1w_desc-preproc", "mask.nii.gz", "space-T1w_desc-brain_mask.nii.gz"),
        ("desc-clean", "mask.nii.gz", "desc-cleanBrain_mask.nii.gz"),
        ("dir-AP", "fsl/dyads1.nii.gz", "dir-AP_model-fodl0_fsl/dyads1.nii.gz"),
    ],
)
def test_output_names(tmp_path, source, usual, expected):
    scan = BidsScan(tmp_path, tmp_path / "sub-1" / "dwi" / f"sub-1_{source}_dwi.nii")
    assert scan.output_name(usual) == f"sub-1_{expected}"
