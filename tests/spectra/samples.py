"""Files in the library formats, made from the same three entries."""

import contextlib
import json
import sqlite3
import zlib

import numpy as np

# The modified sequence, the precursor's m/z, the peaks, and whether it is a decoy.
ENTRIES = [
    ("PEPM[+16.0]K", 310.5, [100.5, 200.25], [10.0, 20.0], False),
    ("KEDITPEP", 464.75, [150.5] * 40, [1.0] * 40, True),
    ("AAK", 145.25, [72.5], [3.0], False),
]


def database(path, **tables):
    with contextlib.closing(sqlite3.connect(path)) as connection, connection:
        for name, rows in tables.items():
            connection.execute(f"CREATE TABLE {name} ({', '.join(rows[0])})")
            connection.executemany(
                f"INSERT INTO {name} VALUES ({', '.join('?' * len(rows[0]))})", [[*row.values()] for row in rows]
            )


def blob(values, dtype):
    return np.array(values, dtype).tobytes()


def blib(path):
    spectra, peaks = [], []
    for id, (sequence, precursor, mz, intensity, _) in enumerate(ENTRIES, 1):
        spectra.append(
            {
                "numPeaks": len(mz),
                "retentionTime": 1.5,
                "precursorCharge": 2,
                "id": id,
                "precursorMZ": precursor,
                "peptideModSeq": sequence,
            }
        )
        smaller = [min(raw, zlib.compress(raw), key=len) for raw in (blob(mz, "<f8"), blob(intensity, "<f4"))]
        peaks.append({"RefSpectraID": id, "peakMZ": smaller[0], "peakIntensity": smaller[1]})
    links = [{"RefSpectraId": 1, "ProteinId": 7}]
    database(
        path,
        RefSpectra=spectra,
        RefSpectraPeaks=peaks[::-1],
        Proteins=[{"id": 7, "accession": "P1"}],
        RefSpectraProteins=links,
    )


def dlib(path):
    entries, proteins = [], [{"PeptideSeq": "AAK", "isDecoy": 1, "ProteinAccession": "DECOY_P2"}]
    for sequence, precursor, mz, intensity, decoy in ENTRIES:
        bare = sequence.replace("[+16.0]", "")
        arrays = {"MassArray": zlib.compress(blob(mz, ">f8")), "IntensityArray": zlib.compress(blob(intensity, ">f4"))}
        entries.append(
            {
                "PrecursorMz": precursor,
                "PrecursorCharge": 2,
                "PeptideModSeq": sequence,
                "PeptideSeq": bare,
                "RTInSeconds": 90.0,
            }
            | arrays
        )
        proteins.append({"PeptideSeq": bare, "isDecoy": decoy, "ProteinAccession": "P1"})
    database(path, entries=entries, peptidetoprotein=proteins)


def mzvault(path):
    spectra = [
        {
            "CompoundId": 1,
            "PrecursorMass": precursor,
            "RetentionTime": 1.5,
            "blobMass": blob(mz, "<f8"),
            "blobIntensity": blob(intensity, "<f8"),
        }
        for _, precursor, mz, intensity, _ in ENTRIES
    ]
    database(path, SpectrumTable=spectra, CompoundTable=[{"CompoundId": 1, "Name": "one"}])


def table(path, delimiter="\t"):
    """The rows of the spectra take turns."""
    header = ["Decoy", "ProductMz", "PrecursorMz", "ModifiedPeptideSequence", "PrecursorCharge", "ProteinId", "iRT"]
    rows = [
        (place, [int(decoy), position, precursor, sequence, 2, "P1", -12.5, height])
        for sequence, precursor, mz, intensity, decoy in ENTRIES
        for place, (position, height) in enumerate(zip(mz, intensity, strict=True))
    ]
    lines = [[*header, "LibraryIntensity"], *(row for _, row in sorted(rows, key=lambda row: row[0]))]
    path.write_text("".join(delimiter.join(map(str, line)) + "\n" for line in lines))


def mona(path):
    records = [
        {
            "compound": [{"names": [{"name": name}], "metaData": [{"name": "SMILES", "value": "C"}]}],
            "id": f"M{precursor}",
            "metaData": [
                {"name": "precursor m/z", "value": precursor},
                {"name": "retention time", "value": 90, "unit": "s"},
            ],
            "spectrum": " ".join(f"{position}:{height}" for position, height in zip(mz, intensity, strict=True)),
        }
        for name, precursor, mz, intensity, _ in ENTRIES
    ]
    path.write_text(json.dumps(records, indent=1))


MAKERS = [blib, dlib, mzvault, table, mona]
