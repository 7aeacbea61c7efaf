"""The running command as text that the user can paste into their shell."""

import re
import shlex
import shutil
import sys
from pathlib import Path


def resume_command() -> str:
    """Return the running command, with ``--resume``."""
    words = [word for word in sys.argv[1:] if word not in ("--resume", "--no-resume")]
    words.insert(words.index("--") if "--" in words else len(words), "--resume")
    return join([*_program(), *words], windows=sys.platform == "win32")


def _program() -> list[str]:
    """Return the words that start mfdask in the same way as it was started now."""
    started = sys.argv[0]
    if started.endswith("__main__.py"):
        return [sys.executable, "-m", "mfdask"]
    # On Windows, the file on the PATH ends in .exe, and `sys.argv` may leave that out.
    found = shutil.which("mfdask")
    same = found and Path(found).with_suffix("") == Path(started).with_suffix("")
    return ["mfdask" if same else started]


def join(words: list[str], *, windows: bool) -> str:
    """Quote words for a POSIX shell, or for both the Command Prompt and PowerShell."""
    return " ".join(map(_quote_for_windows if windows else shlex.quote, words))


def _quote_for_windows(word: str) -> str:
    if re.fullmatch(r"[\w./\\:+~-]+", word):
        return word
    # Backslashes are special only in front of a quote.
    return '"' + re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '""') + '"'
