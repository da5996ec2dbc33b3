"""Each paper's account, from `notebooks/<folder>/findings.md`, with its numbers filled in.

`{{fig_2: speed-up | differs}}` stands for our value of the one claim whose statement has those
words, in the one notebook whose name starts so. The prose around it assumes that verdict, so any
other is flagged. `{{fig_2: numpy}}` stands for that notebook's cell of plain NumPy.
"""

import ast
import re

from mlpaper.compendium.claim_tables import ours
from mlpaper.compendium.claims import Claim

from .papers import findings_path, paper_in
from .settings import Notebook

CONTRADICTED = "the prose expects"
_SLOT = re.compile(r"\{\{\s*(\w+):\s+(.+?)(?:\s+\|\s+(\w+))?\s*\}\}", re.DOTALL)


def account(folder: str, claims: dict[str, list[Claim]], notebooks: dict[str, Notebook]) -> str:
    path = findings_path(folder)

    def the_one(found: list[str], slot: re.Match[str]) -> str:
        if len(found) != 1:
            raise SystemExit(f"{path}: {slot[0]} fits {found or 'nothing'}; make it fit just one")
        return found[0]

    def filled(slot: re.Match[str]) -> str:
        name = the_one([n for n in claims if f"{n}_".startswith(f"{folder}/{slot[1]}_")], slot)
        words = " ".join(slot[2].split())
        if words == "numpy":
            return _folded(notebooks[name])
        statements = {claim.statement: claim for claim in claims[name]}
        exact = [words] if words in statements else []
        claim = statements[the_one(exact or [s for s in statements if words in s], slot)]
        if slot[3] and not claim.verdict.startswith(slot[3]):
            return f"{ours(claim)} **({claim.verdict} in this run; {CONTRADICTED} otherwise)**"
        return ours(claim)

    return _SLOT.sub(filled, paper_in(folder).findings)


def _folded(notebook: Notebook) -> str:
    """The cell, after the parameters that it uses, so that it can be pasted anywhere."""
    code, printed = notebook.plain_numpy
    used = {node.id for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)}
    given = "".join(f"{k} = {notebook.defaults[k]!r}\n" for k in notebook.settable if k in used)
    code = f"{given}\n{code}".strip()
    return (
        "<details><summary>The same in plain NumPy</summary>\n\n"
        f"```python\n{code}\n```\n\n```text\n{printed}\n```\n\n</details>"
    )
