"""MATLAB's cells and structs, Parquet, HDF5, netCDF and wav."""

import io
import sys
import wave

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

from wedmd_torch.files import binary, hierarchies

TIMES = 0.125 * np.arange(40)
VALUES = np.c_[np.cos(3 * TIMES), np.sin(3 * TIMES)]
RUNS = [VALUES, 2 * VALUES[:30]]


def cell(*rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for index in np.ndindex(array.shape):
        array[index] = rows[index[0]][index[1]]
    return array


def structs(*elements):
    return np.array([tuple(each.values()) for each in elements], [(name, object) for name in elements[0]])


def mat(**variables):
    file = io.BytesIO()
    scipy.io.savemat(file, variables, do_compression=True)
    return file.getvalue()


def hdf5(fill, **keywords):
    file = io.BytesIO()
    with h5py.File(file, "w", **keywords) as root:
        fill(root)
    return file.getvalue()


def mat73(**variables):
    """Write as MATLAB does: behind a block of text, with reversed axes, and with references for cells."""

    def put(group, name, value):
        def refer(items):
            refs = group.file.require_group("#refs#")
            found = [put(refs, str(id(items)) + f"-{len(refs)}", item).ref for item in items.ravel()]
            return np.atleast_2d(np.array(found, h5py.ref_dtype).reshape(items.shape)).T

        if isinstance(value, dict) or getattr(getattr(value, "dtype", None), "names", None):
            node, kind = group.create_group(name), "struct"
            for key in value if isinstance(value, dict) else value.dtype.names:
                put(node, key, value[key]) if isinstance(value, dict) else node.create_dataset(
                    key, data=refer(value[key])
                )
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], np.uint16)), "char"
        elif np.asarray(value).dtype == object:
            node, kind = group.create_dataset(name, data=refer(value)), "cell"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    def fill(root):
        for name, value in variables.items():
            put(root, name, value)
        root.create_dataset("table", data=np.arange(40, dtype=np.uint32)).attrs["MATLAB_class"] = np.bytes_("table")

    return b"MATLAB 7.3 MAT-file".ljust(512) + hdf5(fill, userblock_size=512)[512:]


@pytest.mark.parametrize("save", [mat, mat73])
@pytest.mark.parametrize(
    "variables",
    [
        {"y": cell(RUNS), "dt": 0.125},
        {"y": cell([run.T for run in RUNS]), "fs": 8},
        {"y": cell(RUNS), "t": cell([TIMES, TIMES[:30]])},
        {"data": cell([TIMES, RUNS[0].T], [TIMES[:30], RUNS[1].T])},
        {"data": cell([TIMES, TIMES[:30]], RUNS)},
        {"runs": structs({"t": TIMES, "y": RUNS[0], "who": "lab"}, {"t": TIMES[:30], "y": RUNS[1], "who": "lab"})},
        {"trial1": {"t": TIMES, "y": RUNS[0]}, "trial2": {"t": TIMES[:30], "y": RUNS[1]}},
    ],
    ids=["cell", "rows", "two cells", "pairs", "pairs in columns", "struct array", "numbered structs"],
)
def test_matlab_trials_of_unequal_length_are_trajectories(read, save, variables):
    recording = read(save(**variables))
    for times, values, run in zip(recording.times, recording.values, RUNS, strict=True):
        np.testing.assert_array_equal(times, TIMES[: len(run)])
        np.testing.assert_array_equal(values, run)


@pytest.mark.parametrize("save", [mat, mat73])
@pytest.mark.parametrize(
    "variables",
    [
        {"t": TIMES, "y": VALUES, "names": cell(["a", "b"])},
        {"data": cell([TIMES, VALUES])},
        {"out": {"time": TIMES, "signals": structs({"values": VALUES[:, 0]}, {"values": VALUES[:, 1]})}},
        {"t": TIMES, "y": VALUES, "results": cell([np.eye(3), np.eye(2)])},
    ],
    ids=["names", "one pair", "Simulink", "a cell of something else"],
)
def test_matlab_cells_that_hold_one_trajectory(read, save, variables):
    recording = read(save(**variables))
    np.testing.assert_array_equal(recording.times, [TIMES])
    np.testing.assert_array_equal(recording.values, [VALUES])


def test_groups_sampled_at_two_rates_are_chosen_by_name(read):
    def fill(root):
        for name, values, rate in (("fast/current", VALUES, 8), ("slow/heat", VALUES[::2, 0], 4)):
            root.create_dataset(name, data=values, compression="gzip").attrs.update(sample_rate=rate, units="A")

    fast, slow = read(hdf5(fill)), read(hdf5(fill), columns="heat")
    assert fast.units == {"current1": "A", "current2": "A"} and "slow.heat" in fast.describe()
    np.testing.assert_array_equal(fast.times[0], TIMES)
    np.testing.assert_array_equal(slow.times[0], TIMES[::2])


def test_a_compound_dataset_is_a_table_and_links_are_not_followed(read, tmp_path):
    (tmp_path / "other.h5").write_bytes(hdf5(lambda root: root.create_dataset("z", data=TIMES**2)))
    (tmp_path / "raw").write_bytes(TIMES.tobytes())

    def fill(root):
        root["log"] = np.rec.fromarrays([TIMES, *VALUES.T], names="time,a,b")
        root["z"] = h5py.ExternalLink(tmp_path / "other.h5", "z")
        root.create_dataset("w", (40,), float, external=str(tmp_path / "raw"))
        root["loop"] = root

    assert read(hdf5(fill)).names == ["a", "b"]


PACKED = np.round(1000 * np.stack([VALUES, -VALUES], axis=1)).astype(np.int16)
PACKED[3, 0, 1] = -32767
ABOUT = {"scale_factor": 0.001, "add_offset": 280.0, "_FillValue": np.int16(-32767), "units": "K"}


def netcdf4(**clock):
    def fill(root):
        field = root.create_dataset("sst", data=PACKED)
        field.attrs.update(ABOUT)
        for axis, name in enumerate(["valid_time", "lat", "lon"]):
            root.create_dataset(name, data=6.0 * np.arange(PACKED.shape[axis])).make_scale(name)
            field.dims[axis].attach_scale(root[name])
        root["valid_time"].attrs.update(clock, bounds="edges")
        root["edges"] = np.c_[TIMES, TIMES]

    return hdf5(fill)


def netcdf3(**clock):
    file = io.BytesIO()
    root = scipy.io.netcdf_file(file, "w")
    for name, size in zip(["time", "lat", "lon"], PACKED.shape, strict=True):
        root.createDimension(name, size)
        root.createVariable(name, "d", (name,))[:] = 6.0 * np.arange(size)
    root.createVariable("sst", "h", ("time", "lat", "lon"))[:] = PACKED
    root.variables["sst"]._attributes.update(ABOUT)
    root.variables["time"]._attributes.update(clock)
    root.flush()
    return file.getvalue()


@pytest.mark.parametrize("save", [netcdf3, netcdf4])
def test_netcdf_is_unpacked_and_dated_and_keeps_the_shape_of_a_field(read, save):
    recording = read(save(units="hours since 1600-1-1 00:00:0.0"))
    assert recording.clock.labels(recording.times[0][:2]) == ["1600-01-01 00:00:00", "1600-01-01 06:00:00"]
    expected = np.where(PACKED == -32767, np.nan, 280 + PACKED / 1000).reshape(40, 4)
    np.testing.assert_allclose(recording.values[0], expected, atol=1e-6)
    assert recording.units == dict.fromkeys(["sst1", "sst2", "sst3", "sst4"], "K")
    assert recording.sample_shape == (2, 2)


def test_a_variable_that_ends_early_on_an_unlimited_axis_is_empty_from_there(read):
    def fill(root):
        root.create_dataset("time", data=TIMES).make_scale("time")
        root.create_dataset("wind", data=VALUES[:30, 0]).dims[0].attach_scale(root["time"])

    recording = read(hdf5(fill, userblock_size=1024))
    np.testing.assert_array_equal(recording.values[0][:, 0], np.r_[VALUES[:30, 0], [np.nan] * 10])


def test_the_calendar_of_a_climate_model_is_not_taken_for_ours(read):
    recording = read(netcdf4(units="days since 2000-01-01", calendar="360_day"))
    assert (recording.clock.origin, recording.clock.unit, recording.times[0][1]) == (None, "d", 6)


def test_parquet_keeps_its_index_its_labels_its_nulls_and_its_lists(read):
    dates = pd.DatetimeIndex(np.datetime64("1500-01-01T00", "ms") + np.arange(40) % 20 * np.timedelta64(1, "h"))
    frame = pd.DataFrame(
        {"trial": pd.Categorical(["a"] * 20 + ["b"] * 20), "v": list(VALUES)}, dates.tz_localize("UTC")
    )
    frame["count"] = pd.array([None, *np.arange(39) % 3], "Int64")
    recording = read(frame.to_parquet())
    assert (recording.names, recording.labels) == (["v_1", "v_2", "count"], ["a", "b"])
    assert recording.clock.labels(recording.times[1][1:2]) == ["1500-01-01 01:00:00+00:00"]
    np.testing.assert_array_equal(np.vstack(recording.values), np.c_[VALUES, [np.nan, *np.arange(39) % 3]])


def sound(width):
    file = io.BytesIO()
    whole = np.round(0.5 * VALUES * 2 ** (8 * width - 1)).astype(int) + 128 * (width == 1)
    with wave.open(file, "wb") as writer:
        writer.setparams((2, width, 8000, 0, "NONE", ""))
        writer.writeframes(b"".join(n.to_bytes(width, "little", signed=width > 1) for n in whole.ravel().tolist()))
    return file.getvalue()


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_sound_is_read_in_seconds_and_in_units_of_full_scale(read, width):
    recording = read(sound(width))
    assert (recording.clock.unit, recording.times[0][8]) == ("s", 0.001)
    np.testing.assert_allclose(recording.values[0], 0.5 * VALUES, atol=2.0 ** (-8 * width))


PARQUET = pd.DataFrame(VALUES, columns=["a", "b"]).to_parquet()
PLAIN_HDF5 = hdf5(lambda root: root.create_dataset("y", data=VALUES))


@pytest.mark.parametrize(("content", "module"), [(PARQUET, "pyarrow.parquet"), (PLAIN_HDF5, "h5py")], ids=["pq", "h5"])
def test_an_absent_library_is_named(read, monkeypatch, content, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=f"pip install {module.partition('.')[0]}"):
        read(content)


@pytest.mark.parametrize("content", [PARQUET, PLAIN_HDF5, sound(2), netcdf3()], ids=["pq", "h5", "wav", "nc"])
def test_a_file_past_the_limit_or_cut_short_is_refused(read, monkeypatch, content):
    with pytest.raises(ValueError, match=r"damaged.*Save it"):
        read(content[:30])
    for module in (binary, hierarchies):
        monkeypatch.setattr(module, "MAX_ARRAY_VALUES", 70)
    with pytest.raises(ValueError, match="the limit is 70"):
        read(content)


def test_what_unpacks_past_the_limit_is_refused_before_it_is_loaded(read, monkeypatch):
    with pytest.raises(ValueError, match="limit"):
        read(hdf5(lambda root: root.create_dataset("y", (10**6, 10**6), float, chunks=True)))
    monkeypatch.setattr(binary, "MAX_ARRAY_BYTES", 10_000)
    with pytest.raises(ValueError, match="when unpacked"):
        read(mat(y=cell([np.zeros(5000), np.zeros(5000)])))
