"""Packs an installation prefix as a wheel, for packaging/build.

Usage: make_wheel.py PREFIX VERSION OUT
"""

import base64
import hashlib
import platform
import re
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import List

# Every system with glibc has these libraries.
COMMON = re.compile(r"(ld-linux.*|lib(c|m|dl|rt|util|pthread|gcc_s))\.so\.\d+")


def platforms(programs: List[Path]) -> List[str]:
    """Gives the tags that the programs deserve, by the libraries and symbols that they need."""
    machine = platform.machine()
    needs = subprocess.check_output(["objdump", "-p", *programs], universal_newlines=True)
    if not all(COMMON.fullmatch(name) for name in re.findall(r"NEEDED\s+(\S+)", needs)):
        return [f"linux_{machine}"]
    minor = max([17] + [int(minor) for minor in re.findall(r"GLIBC_2\.(\d+)", needs)])
    # A pip from before 20.3 knows only the older name.
    older = [f"manylinux2014_{machine}"] if minor == 17 else []
    return [f"manylinux_2_{minor}_{machine}", *older]


def main(prefix: Path, version: str, out: Path) -> None:
    tags = platforms(sorted(prefix.glob("bin/*")))
    name = f"restage-{version}"
    path = out / f"{name}-py3-none-{'.'.join(tags)}.whl"
    record = []
    with zipfile.ZipFile(path, "w") as wheel:

        def add(member: str, content: bytes, mode: int = 0o100644) -> None:
            info = zipfile.ZipInfo(member)
            info.external_attr = mode << 16
            wheel.writestr(info, content, zipfile.ZIP_DEFLATED)
            digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=")
            record.append(f"{member},sha256={digest.decode()},{len(content)}\n")

        for file in sorted(file for file in prefix.rglob("*") if file.is_file()):
            inner = file.relative_to(prefix)
            place = f"scripts/{file.name}" if inner.parts[0] == "bin" else f"data/{inner}"
            add(f"{name}.data/{place}", file.read_bytes(), file.stat().st_mode)
        metadata = (
            f"Metadata-Version: 2.1\nName: restage\nVersion: {version}\n"
            "Summary: Stage a batch job's data off its clock\nLicense: MIT OR Apache-2.0\n"
            "Description-Content-Type: text/markdown\n\n"
        )
        readme = (prefix / "share/doc/restage/README.md").read_bytes()
        add(f"{name}.dist-info/METADATA", metadata.encode() + readme)
        about = "Wheel-Version: 1.0\nGenerator: restage\nRoot-Is-Purelib: false\n"
        about += "".join(f"Tag: py3-none-{tag}\n" for tag in tags)
        add(f"{name}.dist-info/WHEEL", about.encode())
        add(f"{name}.dist-info/RECORD", f"{''.join(record)}{name}.dist-info/RECORD,,\n".encode())
    print(path)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], Path(sys.argv[3]))
