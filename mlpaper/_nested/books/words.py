"""The vocabulary of books: the usual headings, and the usual words in their cells."""

import functools
import re
import unicodedata
from typing import TypeVar

Meaning = TypeVar("Meaning")

# A heading's rank for a role, best first: the user gave it that role; it is the role's own name;
# it is a synonym that can mean nothing else; or it is a loose name that has other meanings too.
GIVEN, OWN, SYNONYM, LOOSE = -1, 0, 1, 2
# For each role: its own name, its synonyms and its loose names.
_NAMES = {
    "asset": (
        "asset",
        "underlying, underlier, underlying symbol, underlying ticker, underlying asset, "
        "underlying name, root, root symbol, basiswert, sous-jacent, subyacente, sottostante",
        "ticker, symbol, ticker symbol, name, asset name, instrument, security, stock, company, "
        "titel, wertpapier",
    ),
    "kind": (
        "kind",
        "option type, opt type, put/call, call/put, put or call, call or put, c/p, p/c, cp flag, "
        "put/call ind, put/call indicator, right, option right, optionstyp",
        "type, instrument type, security type, sec type, product type, contract type, asset class, "
        "asset type, product, instrument, option, side, typ, art, tipo",
    ),
    "strike": (
        "strike",
        "strike price, strike px, exercise price, basispreis, ausübungspreis, prix d'exercice",
        "k",
    ),
    "maturity": (
        "maturity",
        "expiry, expiration, expires, exp, expiry date, expiration date, exp date, maturity date, "
        "verfall, verfallsdatum, verfallstag, fälligkeit, échéance, vencimiento, scadenza",
        "time to maturity, time to expiry, ttm, tenor, t, laufzeit",
    ),
    "years": ("", "", "years, years to expiry, years to maturity"),
    "days": ("", "", "days, dte, days to expiry, days to expiration, days to maturity"),
    "quantity": (
        "quantity",
        "qty, contracts, shares, lots, units, number of contracts, no of contracts, net quantity, "
        "net qty, position size, menge, anzahl, stück, stückzahl, quantité, cantidad, quantità",
        "nominal, stück/nominal, open qty, position, net position, "
        "pos, holding, size, amount, bestand",
    ),
    "multiplier": (
        "multiplier",
        "mult, contract multiplier, option multiplier, price multiplier, contract size, lot size, "
        "point value, shares per contract, units per contract, multiplikator, kontraktgröße, "
        "multiplicateur, multiplicador, moltiplicatore, quotité, contract unit, trading unit, "
        "market lot, taille du contrat, tamaño del contrato",
        "",
    ),
    "vol": (
        "",
        "iv, ivol, implied vol, implied volatility, impl vol, imp vol, implizite volatilität, "
        "volatilité implicite, mid iv, iv mid, mark iv",
        "vol, volatility, sigma, σ, vola, volatilität, volatilité",
    ),
    "side": (
        "",
        "long/short, long or short, l/s, buy/sell, buy or sell, b/s, kauf/verkauf, k/v, "
        "compra/venta, achat/vente, trade side",
        "side, direction, action, position, pos, position type, richtung, sens",
    ),
}
ROLES = (*_NAMES, "vol %")
_KINDS = {
    "call": "call, calls, c, ce, call option, european call, kaufoption",
    "put": "put, puts, p, pe, put option, european put, verkaufsoption",
    "stock": "stock, stocks, s, stk, share, shares, equity, equities, eq, common stock, etf, "
    "underlying, aktie, aktien, action, actions",
    "option": "option, options, opt, equity option, stock option, index option, optionen",
}
_SIDES = {
    1: "long, l, buy, b, bot, buyer, bought, buy to open, bto, kauf, k, achat, a, compra",
    -1: "short, s, sell, sld, seller, sold, "
    "sell short, sell to open, sto, written, verkauf, v, vente, venta",
}
CURRENCIES = "USD|EUR|GBP|JPY|CHF|CAD|AUD|HKD|CNY|INR|SEK|NOK|DKK|[$€£¥₹]"
# Units that may follow a heading, as in "Strike (USD)". Those under "" do not change its role. A
# heading with any other unit, such as thousands or months, stays unknown, so it is never misread.
_UNITS = {
    "years": "y|yrs?|years?|jahre",
    "days": "d|days?|tage",
    "%": "%|pct|percent",
    "": f"{CURRENCIES}|contracts|shares|units|lots|date|[dmyjt./-]{{6,10}}",
}
_WITH_UNIT = {
    unit: re.compile(rf"(?i)(.+?)(?:\s*[(\[](?:in )?(?:{x})[)\]]|(?:[ _]in)?(?:[ _]|(?=%))(?:{x}))")
    for unit, x in _UNITS.items()
}
# For each topic: the words in a heading that suggest it, and the words that rule it out.
_HINTS = {
    "asset": ("ticker|symbol|underl.*|isin|asset|name", "account|trader|desk|book|client"),
    "side": ("side|direction|long|short|buy|sell|sign|sens|richtung", "name|desc.*|text|price"),
    "quantity": ("qty|quant.*|nominal|stuck.*|anzahl|contracts|lots|shares|units|volume", ""),
    "shares": ("shares|units", ""),
    "multiplier": (
        "mult.*|size|sz|lot|unit|factor|ratio|deliverable|taille|bezugsverh.*",
        "bid|ask|last|trade|tick|price|cost|id|tax|hedge|discount",
    ),
    "vol": ("iv|vola?|volatil.*|impl.*|sigma|σ", "hist.*|reali.*|rank|percentile|avg|chg|change"),
    "price": ("price|spot|last|mark|bid|ask|close|cost|value|premium|pnl|kurs|wert|prix|cours", ""),
    "currency": ("currency|ccy|cur|curr|crncy|wahrung|devise", ""),
    "style": ("style|exercise", ""),
    "closed": ("closed|exit|sold", "target|plan|stop|p|pl|pnl"),
    "close": ("close|closing", ""),
    "date": ("date|time|dt", ""),
    "open": ("open|active|live", "orders|interest|p|pl|pnl"),
    "summary": ("summary|lots?|details?", ""),
    "barrier": ("barrier|knock.*", ""),
}
_CLOSED = re.compile("closed|expired|exercised|cancell?ed|inactive|matured|geschlossen")
_OPEN = re.compile("open|offen")
_TOTAL = re.compile(r"(?i)\b((sub|grand)?totals?|sum|(zwischen|gesamt)?summe|gesamt|totale)\b")


@functools.lru_cache(maxsize=4096)
def _squeezed(text: str) -> str:
    """The text without case, accents, spaces or punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text.casefold())))


def _meanings(words: dict[Meaning, str]) -> dict[str, Meaning]:
    """Invert a table of comma-separated words."""
    return {_squeezed(word): meaning for meaning in words for word in words[meaning].split(",")}


_RANKS = {role: _meanings(dict(enumerate(names))) for role, names in _NAMES.items()}
_KIND_OF, _SIDE_OF = _meanings(_KINDS), _meanings(_SIDES)


@functools.lru_cache(maxsize=4096)
def _roles(heading: str) -> dict[str, int]:
    readings = [(m[1], unit) for unit, x in _WITH_UNIT.items() if (m := x.fullmatch(heading))]
    for name, unit in [*readings, (heading, "")]:
        word = _squeezed(name)
        found = {role: ranks[word] for role, ranks in _RANKS.items() if word and word in ranks}
        field = {"years": "maturity", "days": "maturity", "%": "vol"}.get(unit)
        if field in found:
            return {"vol %" if unit == "%" else unit: max(found[field], SYNONYM)}
        if found and not field and "%" not in name:
            # Only the exact name is a role's own: "_kind" and "Strike (USD)" are synonyms.
            return {
                role: rank if heading.casefold() == role else max(rank, SYNONYM)
                for role, rank in found.items()
            }
    return {}


def roles(heading: object) -> dict[str, int]:
    """Each role that a heading may have, with its rank."""
    return _roles(heading.strip()) if isinstance(heading, str) else {}


def hints(heading: object) -> set[str]:
    """The topics that the words of a heading suggest."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", str(heading))  # splits camelCase
    parts = [*map(_squeezed, re.split(r"[\W_]+", spaced))]

    def has(pattern: str) -> bool:
        return any(part and re.fullmatch(pattern, part) for part in parts)

    return {hint for hint, (sign, unless) in _HINTS.items() if has(sign) and not has(unless)}


def kind(cell: object) -> str | None:
    """One of "call", "put", "stock" and "option", or None. "-C" may be a short call, so is None."""
    is_word = isinstance(cell, str) and not cell.startswith(("-", "−"))
    return _KIND_OF.get(_squeezed(cell)) if is_word else None


def is_call_or_put(cell: object) -> bool:
    return kind(cell) in ("call", "put")


def side(cell: object) -> int | None:
    """1 for long, -1 for short, and None for anything else."""
    text = str(cell).removesuffix(".0")
    return {"+": 1, "1": 1, "+1": 1, "-1": -1}.get(text) or _SIDE_OF.get(_squeezed(text))


def say_closed(cells: list[str]) -> list[bool]:
    """Which cells of a column mark a closed trade. If some say "open", any other status does."""
    if any(map(_OPEN.fullmatch, cells)):
        # "Close" is exempt: in a list of trades, opening and closing ones add up to the positions.
        return [not _OPEN.match(cell) and cell not in ("", "close") for cell in cells]
    return [bool(_CLOSED.fullmatch(cell)) for cell in cells]


def is_error(cell: object) -> bool:
    """True for a spreadsheet's error value, such as #REF! or ####."""
    return bool(re.fullmatch(r"#[A-Z/0]+[!?]?|#+\d*", str(cell)))


def mentions_total(cell: object) -> bool:
    return isinstance(cell, str) and bool(_TOTAL.search(cell))


def is_total(cell: object) -> bool:
    """True if a cell says "total", "grand total" or the like, and nothing more."""
    return mentions_total(cell) and _squeezed(_TOTAL.sub("", str(cell))) in ("", "grand", "sub")
