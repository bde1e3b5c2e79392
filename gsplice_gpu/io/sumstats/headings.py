"""Which column of a table of summary statistics has which role. docs/formats.md lists them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...data.wording import for_user
from ..tables.text import examples

#: Each role's headings, likeliest first, in lower case and with only their letters and digits.
ROLES = {
    "id": "rsid rsids snp id markerid snpid markername marker variantid rsnumber varid",
    "chrom": "chrom chr chromosome chrname",
    "pos": "basepairlocation bp pos position chrposition genpos",
    "effect_allele": "effectallele ea testedallele codedallele a1",
    "other_allele": "otherallele noneffectallele nea oa noncodedallele a2 a0 allele0 omitted",
    "beta": "beta b effect es effectsize logor logodds",
    "odds_ratio": "oddsratio or hazardratio hr",
    "se": "se standarderror stderr sebeta logorse",
    "z": "z zscore zstat",
    "p": "p pvalue pval pboltlmm pboltlmminf",
    "minus_log10_p": "minuslog10p neglog10pvalue log10p mlogp lp neglog10p",
    "sign": "sign direction",
    "n": "n neff obsct samplesize ss totaln ntotal totalsamplesize nmiss weight",
    "cases": "cases nca ncase ncases",
    "controls": "controls nco nctrl ncontrol ncontrols",
    "half_n": "neffhalf",
    "frequency": "frequency effectallelefrequency eaf a1freq af1 freq freq1 freqa1 frq",
    "test": "test",
    "error": "errcode",
}
TEXT = ("id", "chrom", "effect_allele", "other_allele", "sign", "test", "error")
_NO_COLUMN = "none"


class _Layout(NamedTuple):
    """One whose alleles are named in a way that does not tell, and the headings that do."""

    name: str
    signs: str
    effect_allele: str
    frequency: str


_LAYOUTS = (
    _Layout("SAIGE", "afallele2|acallele2", "allele2", "afallele2"),
    _Layout("regenie or BOLT-LMM", "allele0", "allele1", "a1freq"),
    _Layout("METAL", "markername", "allele1", "freq1"),
    _Layout("FinnGen", "afalt|rsids", "alt", "afalt"),
    _Layout("GWAS-VCF", "es", "alt", "af"),
)
_ALLELES = ("ref", "alt", "allele1", "allele2", "a1", "effectallele")


class Roles(NamedTuple):
    """`places` has each role's column. The other allele is the first of `others` that differs."""

    places: dict[str, int]
    others: list[int]
    totals: tuple[float, float] | None


def key(heading: object) -> str:
    return re.sub(r"[^a-z0-9]", "", str(heading).lower())


def naming(*roles: str) -> str:
    """How to name the columns of some roles."""
    return for_user(
        "columns={" + ", ".join(f"{role!r}: HEADING" for role in roles) + "}",
        "--sumstats-columns " + ",".join(f"{role}=HEADING" for role in roles),
    )


def roles_of(headings: Sequence[str], given: Mapping[str, str], source: str) -> Roles:
    """`given` has the headings, or numbers from 1, that the user has named."""
    keys, known = list(map(key, headings)), {role: own.split() for role, own in ROLES.items()}
    named = {role: _place(role, name, headings, source) for role, name in given.items()}
    for layout in _LAYOUTS:
        if layout.effect_allele in keys and any(re.fullmatch(layout.signs, own) for own in keys):
            known["effect_allele"].append(layout.effect_allele)
            known["frequency"].append(layout.frequency)
            break
    # PGC's files have their totals in the headings of the frequencies.
    totals = {found[1]: found for own in keys if (found := re.fullmatch(r"frq([au])(\d+)", own))}
    known["frequency"] += [totals["u"][0]] if "u" in totals else []
    places = {}
    for role, names in known.items():
        own = [keys.index(name) for name in names if name in keys]
        place = named.get(role, next((at for at in own if at not in named.values()), None))
        if place is not None:
            places[role] = place
    _require(places, headings, source)
    others = [places.pop("other_allele")] if "other_allele" in places else []
    others += [
        keys.index(name) for name in _ALLELES if name in keys and "other_allele" not in named
    ]
    counts = (float(totals["a"][2]), float(totals["u"][2])) if len(totals) == 2 else None
    return Roles(places, [at for at in others if at != places["effect_allele"]], counts)


def _place(role: str, name: str, headings: Sequence[str], source: str) -> int | None:
    if role not in ROLES:
        raise ValueError(f"{role!r} is no role of a column. The roles are {', '.join(ROLES)}.")
    for same in (str, key):
        if same(name) in (listed := list(map(same, headings))):
            return listed.index(same(name))
    if str(name).isdecimal() and 0 < int(name) <= len(headings):
        return int(name) - 1
    if name != _NO_COLUMN:
        raise ValueError(f"{source} has no column {name!r}. It has {examples(headings, 20)}.")
    return None


def _require(places: Mapping[str, int], headings: Sequence[str], source: str) -> None:
    has, signed = places.keys(), {"beta", "odds_ratio"} & places.keys()
    tested = "z" in has or (signed and "se" in has)
    tested = tested or ({"p", "minus_log10_p"} & has and (signed or "sign" in has))
    for found, what, roles in (
        ("id" in has or {"chrom", "pos"} <= has, "names the variants", ["id"]),
        ("effect_allele" in has, "has the effect allele", ["effect_allele"]),
        (
            tested,
            "has the effect and its error, a z-score, or a p-value with a sign",
            ["beta", "se"],
        ),
    ):
        if not found:
            raise ValueError(
                f"{source}: no heading tells which column {what}. Give {naming(*roles)}. The "
                f"headings are {examples(headings, 20)}."
            )
