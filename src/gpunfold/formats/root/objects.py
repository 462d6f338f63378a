"""Finding an object in a ROOT file, through directories and lists."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from gpunfold.errors import InputError, suggest
from gpunfold.formats.files.open_files import opened

TREES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
# The members in which other classes keep their lists.
_HOLDERS = ("fFolders", "fHists", "fGraphs")
# Words in the errors that failed decompression and checksums raise.
_DAMAGE = ("zlib", "lzma", "decompress", "checksum", "compressed", "expected chunk")


def _reason(error: Exception) -> str:
    return f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[0]}"


def _damaged(reason: str) -> InputError:
    return InputError(f"It cannot be read as ROOT ({reason}). Is the file complete?")


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    """Open a ROOT file with uproot, and report any failure as an `InputError`."""
    import uproot

    try:
        # An open file, so that uproot takes nothing in the path for a URL or an object.
        stream = path.open("rb")
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror}. Check its path.") from None
    with stream:
        if not b"root".startswith(stream.read(4)):
            raise InputError("It is no ROOT file. Check its ending.")
        stream.seek(0)
        try:
            file = uproot.open(stream, array_cache=None)
        except Exception as error:  # a damaged file can make uproot raise nearly anything
            raise _damaged(_reason(error)) from None
        with file:
            yield file


def _is_damage(error: Exception, file: Any, path: Path) -> bool:
    """Whether the error comes from a truncated or corrupt file, rather than an unknown class."""
    text = f"{type(error).__module__} {_reason(error)}".lower()
    return path.stat().st_size < file.file.fEND or any(sign in text for sign in _DAMAGE)


@contextmanager
def open_object(path: Path, name: str | None, kinds: tuple[str, ...] = ()) -> Iterator[Any]:
    """Yield the named object, or without a name the only one whose class is among `kinds`.

    What uproot raises while the object is in use becomes an `InputError`.
    """
    with opened((path, "root"), partial(_open, path)) as file:
        try:
            yield _find_object(file, name, kinds)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            if _is_damage(error, file, path):
                raise _damaged(_reason(error)) from None
            raise InputError(
                f"uproot cannot read this object ({_reason(error)}). Store it as a plain "
                "histogram, or as a tree of numbers."
            ) from None


def class_name(stored: Any) -> str:
    return str(getattr(stored, "classname", "TDirectory"))


def _find_object(file: Any, name: str | None, kinds: tuple[str, ...]) -> Any:
    """Follow the path `name` through directories, and then through lists. See `open_object`."""
    parts = (name or "").strip("/").split("/")
    directory = file
    while name and parts and class_name(directory) == "TDirectory" and parts[0] in directory:
        directory = directory[parts.pop(0)]
    if not parts:
        return directory
    if class_name(directory) != "TDirectory":
        return _find_in_list(directory, parts)
    classes = file.classnames(cycle=False)
    names = [key for key, kind in classes.items() if not kind.startswith("TDirectory")]
    fitting = [key for key in names if classes[key] in kinds]
    if name is not None:
        raise InputError(f"There is no object {name!r}. {suggest(name, names)}")
    if len(fitting) != 1:
        raise InputError(f"Name an object, as in FILE:OBJECT. {suggest('', names)}")
    return file[fitting[0]]


def members_of(stored: Any) -> list[Any] | None:
    """Return the objects in a container, or None if `stored` is no container.

    Containers are lists and arrays, classes that derive from them, folders, stacks and multigraphs.
    """
    if class_name(stored) in ("TList", "TObjArray"):
        return [item for item in stored if item is not None]
    lists = [member for key, member in getattr(stored, "members", {}).items() if key in _HOLDERS]
    for candidate in (*lists, *getattr(stored, "bases", ())):
        if (members := members_of(candidate)) is not None:
            return members
    return None


def name_of(stored: Any) -> str:
    return str(getattr(stored, "all_members", {}).get("fName", ""))


def _find_in_list(stored: Any, parts: list[str]) -> Any:
    """Return the object at the path `parts` within a container.

    Names in a list may hold slashes themselves, so the longest name that fits is taken.
    """
    if type(stored).__name__.startswith("Unknown") or class_name(stored) == "TCanvas":
        raise InputError(
            f"uproot cannot look into a {class_name(stored)}. Write the histogram itself."
        )
    if (members := members_of(stored)) is None:
        raise InputError(f"It is a {class_name(stored)}, which holds no {'/'.join(parts)!r}.")
    names = [name_of(member) for member in members]
    for cut in range(len(parts), 0, -1):
        if names.count(name := "/".join(parts[:cut])) > 1:
            raise InputError(f"The list has {names.count(name)} objects named {name!r}.")
        if name in names:
            member = members[names.index(name)]
            return _find_in_list(member, parts[cut:]) if parts[cut:] else member
    raise InputError(f"There is no object {parts[0]!r} in that list. {suggest(parts[0], names)}")
