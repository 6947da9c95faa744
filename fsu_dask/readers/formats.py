"""The format of a file: by its first bytes, since names mislead, and failing that by its name."""

import os
import re
import zipfile

from fsu_dask.errors import InputError
from fsu_dask.readers.content import Content
from fsu_dask.readers.paths import SUFFIXES, is_url, locate, open_binary, suffix_of

_SIGNATURES = {
    rb"PAR1": "parquet",
    rb"\x93NUMPY": "npy",
    rb"\x89HDF|CDF[\x01\x02\x05]": "netcdf",
    rb"ARROW1|\xff{4}": "arrow",
    rb"SIMPLE  =": "fits",
    rb"# %ECSV": "ecsv",
    rb'\s*\{\s*".*\}\s*\n\s*\{': "jsonl",
}
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain .xlsx or CSV",
    rb"SQLite format": "an SQLite database. Export the table as CSV or Parquet",
    rb"%PDF-": "a PDF document. Export the table as CSV",
    rb"\x80[\x02-\x05]": "a pickle, which could run code if loaded. Save it as Parquet",
    rb'\s*(\{\s*["}]|\[\s*[\[{"\]\r\n])': "JSON. Save it as JSON Lines, with one object per line",
    rb"(?i)\s*<(\?xml|!doctype|html|table)": "XML or HTML. Save the table as CSV or Parquet",
}
# Other formats that are written as text, in which some lines could pass for rows.
_OTHER_SUFFIXES = re.compile(r"\.((geo)?json|xml|html?|vot|kml|gpx|ya?ml|toml|ini|sql|rtf|tex|tar)")
_MAY_BE_COMPRESSED = ("csv", "jsonl", "fits", "ecsv")


def detect_format(path: str) -> str:
    filesystem, name = locate(path)
    suffix = suffix_of(path)
    if suffix == ".zarr" or (not path.startswith("http") and filesystem.isdir(name)):
        return "zarr"
    if not is_url(path) and os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path} is a pipe or device, which can't be read twice. Save it first.")
    content = Content(path)
    if content.compression == "zip" and _is_workbook(path):
        return "xlsx"
    start = content.head(2**16)
    # As ASCII, whatever the byte-order mark and the width of the characters.
    forms = (start, start.lstrip(b"\xef\xbb\xbf\xff\xfe").replace(b"\0", b""))
    signed = (own for mark, own in _SIGNATURES.items() if any(re.match(mark, f) for f in forms))
    format = next(signed, None) or SUFFIXES.get(suffix, "csv")
    if content.compression and format not in _MAY_BE_COMPRESSED:
        raise InputError(f"{path} is a compressed {format} file. Unpack it first.")
    for mark, what in _UNSUPPORTED.items():
        if format != "jsonl" and any(re.match(mark, form) for form in forms):
            raise InputError(f"{path} is {what}.")
    if format == "csv" and _OTHER_SUFFIXES.fullmatch(suffix):
        raise InputError(
            f"{path} is a {suffix} file, which isn't read. Save the table as CSV or Parquet, or "
            "give --format csv if it is delimited text."
        )
    # Many programs give delimited text the suffix of a workbook.
    return "csv" if format in ("xls", "ods", "npz") else format


def _is_workbook(path: str) -> bool:
    with open_binary(path) as file:
        members = zipfile.ZipFile(file).namelist()
    if "content.xml" in members or "xl/workbook.bin" in members:
        raise InputError(f"{path} is a spreadsheet of another kind. Save it as .xlsx or CSV.")
    if any(member.endswith(".npy") for member in members):
        raise InputError(f"{path} is an .npz archive. Save the array alone, with numpy.save.")
    return "xl/workbook.xml" in members
