"""What the text of a work order says: which part, in which position, and what was done to it."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import NamedTuple

from rapidfuzz import process
from rapidfuzz.distance import OSA

type Phrase = tuple[str, ...]


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_FORMS = [
    (re.compile(rf"(?<![a-z0-9])(?:{pattern})(?![a-z0-9])"), f" {word} ")
    for pattern, word in {
        r"l ?(?:&|and|\+|/) ?r(?:/?hs?)?|both sides": "left right",
        r"l[/.\\]?h(?:[/.]?s)?|left[ -]?hand(?: side)?": "left",
        r"r[/.\\]?h(?:[/.]?s)?|right[ -]?hand(?: side)?": "right",
        r"non[ -]?drive[ -]?end|n\.?d\.?e": "nde",
        r"drive[ -]?end|d\.e|d/e": "de",
        r"(?:no\.?|nr\.?|number|#) ?(\d\d?)": r"#\1",
        r"c/o(?:ut)?|(?:change[ds]?|swap(?:ped)?)[ -]?(?:out|over)|r ?[&/] ?r|o/h(?:aul)?"
        r"|(?:fit(?:ted)?|install(?:ed)?|put in) (?:an? )?(?:new|spare|rebuilt)": "replace",
        r"u/s|worn out|b/d": "failed",
        r"gear[ -]?(?:box|case)(?:e?s)?|g[/ ]?box": "gearbox",
        r"[o0][ '-]*rings?": "oring",
        r"a/c|air[ -]?con(?:ditioner|ditioning)?": "aircon",
        r"v[ -]?belts?": "belt",
        r"re-(\w+)": r"re\1",
        r"([a-z]{3,})(pump|belt|motor|valve|bearing)s?": r"\1 \2",
    }.items()
]
_SHORT = dict(
    pair.split("=")
    for pair in _set(
        "brg=bearing brng=bearing cyl=cylinder eng=engine hyd=hydraulic mtr=motor pmp=pump "
        "vlv=valve gbx=gearbox gb=gearbox xmsn=transmission trans=transmission cplg=coupling "
        "conv=conveyor cvr=conveyor mech=mechanical elec=electrical imp=impeller alt=alternator "
        "comp=compressor rad=radiator turbo=turbocharger teeth=tooth tire=tyre adapter=adaptor "
        "frt=front fr=front rr=rear lt=left rt=right top=upper bottom=lower btm=lower "
        "inboard=inner outboard=outer ib=inner ob=outer rpl=replace repl=replace rplc=replace "
        "rplcd=replace chg=replace chng=replace insp=inspect chk=check adj=adjust rep=repair"
    )
)
AXES = (
    ("left", "right"),
    ("front", "rear"),
    ("upper", "lower"),
    ("inner", "outer"),
    ("de", "nde"),
    ("north", "south", "east", "west"),
    tuple(f"#{number}" for number in range(1, 100)),
)
AXIS_OF = {word: axis for axis, words in enumerate(AXES) for word in words}
_REPLACES = _set(
    "replace replaced replacing replacement change changed changing changeout renew renewed "
    "renewal swap swapped exchange exchanged rebuild rebuilt overhaul overhauled reline relined "
    "tauschen getauscht austausch wechsel gewechselt ersetzt ersetzen erneuert remplacer "
    "remplacement cambio cambiar reemplazo reemplazar troca trocar vervangen"
)
# Before "replace", these say that the job was only prepared.
_PREPARES = _set("scope quote order prepare prep plan supply purchase cancel cancelled defer")
_TENDS = _PREPARES | _set(
    "repair repaired repairs inspect inspected inspection check checked adjust adjusted clean "
    "cleaned wash weld welded reseal tighten tightened retension tension test tested service "
    "serviced investigate refit reinstall modify fill refill sample align aligned calibrate "
    "monitor measure fix lubricate greased regrease topped reset paint"
)
_FAILS = _set("failed failure fail seized collapsed burnt")
# Words that end the name of a part.
_ENDS = _set(
    "on of in at to for from with by due after and or as is has was are not no wont won off out up "
    "per ex see leak leaks leaking leaked broken broke cracked crack cracks worn wear damaged "
    "damage faulty fault faults noisy noise loose missing blown bent holed torn split stuck jammed "
    "blocked hot overheating vibration vibrating high low bad working required requires needs need "
    "tripped tripping problem excessive defective bypassing slipping snapped"
)
_STATES = _set("broken cracked worn damaged faulty noisy leaking blown bent torn defective")
_HOLDS = _set("on of in at for")
_FILLERS = _set(
    "a an the x all one two new old spare complete completed assembly assy ass unit side hand "
    "please pls urgent warranty warr planned scheduled unplanned preventive breakdown emergency pm "
    "hours hrs hour hr weekly monthly annual yearly routine text remove removed fit fitted install "
    "installed again set kit job work machine offsite site shutdown"
)
# Parts that are seldom worth a plan of their own, and what is no part at all.
FITTINGS = _set(
    "hose line pipe tube fitting oring seal gasket bolt nut stud washer clamp bracket guard cover "
    "cap plug light lamp bulb globe fuse switch sensor sender gauge wire wiring cable harness "
    "filter element pin bush shim mount handle latch lock mirror glass window wiper breather"
)
FLUIDS = _set("oil grease coolant fluid water fuel lube air gas")
PARTS = _set(
    "engine motor pump gearbox bearing cylinder valve belt chain coupling impeller compressor "
    "alternator radiator turbocharger transmission drive brake roller idler pulley sprocket shaft "
    "fan cooler battery tyre wheel liner screen blade tooth adaptor track bucket boom stick seat "
    "starter injector actuator conveyor hydraulic mechanical electrical crusher clutch axle"
)
_DOING = _REPLACES | _TENDS | _FAILS | _ENDS
_KNOWN = _DOING | _FILLERS | FITTINGS | FLUIDS | PARTS | {*AXIS_OF, "both"}


class Said(NamedTuple):
    """What one order's text says."""

    part: Phrase  # the words that name what was worked on
    holder: Phrase  # what that is on, as in "bearing on motor"
    words: Phrase  # all that may name a part
    places: frozenset[str]
    replaces: bool
    tends: bool  # it names other work, such as a repair
    fails: bool


class Reader:
    """Reads the texts of one log, whose common words correct the spelling of its rare ones."""

    def __init__(self, texts: Iterable[str], synonyms: Mapping[str, str] | None = None) -> None:
        self._synonyms = [
            (re.compile(rf"(?<!\w){re.escape(x.casefold())}(?!\w)"), y.casefold().replace("\\", ""))
            for x, y in (synonyms or {}).items()
        ]
        times = Counter(texts)
        self._tokens = {text: self._split(text) for text in times}
        counts: Counter[str] = Counter()
        for text, tokens in self._tokens.items():
            counts.update(dict.fromkeys(tokens, times[text]))
        self.spellings = _spellings(counts)

    def phrase(self, text: str) -> Phrase:
        """Give the words of a part's name, in the form that they have in an order."""
        return self.said(text).words

    def said(self, text: str) -> Said:
        """Read one text."""
        tokens = [self.spellings.get(x, x) for x in self._tokens.get(text) or self._split(text)]
        places = frozenset(x for x in tokens if x in AXIS_OF or x == "both")
        tokens = [x for x in tokens if x not in places and x not in _FILLERS]
        runs = [
            (x, tuple(y)) for x, y in groupby(tokens, lambda x: x.isalpha() and x not in _DOING)
        ]
        names = [at for at, (is_name, _) in enumerate(runs) if is_name]
        verb = next((at for at, (_, x) in enumerate(runs) if _REPLACES.intersection(x)), None)
        first = next((at for at, x in enumerate(tokens) if x in _REPLACES), 0)
        replaces = verb is not None and _PREPARES.isdisjoint(tokens[:first])
        # The part follows its verb, unless a reason does, as in "pump replaced due to noise".
        follows = verb is not None and verb + 1 in names and runs[verb][1][-1] not in _REASONS
        at = verb + 1 if verb is not None and follows else next(iter(names), None)
        while at is not None and at + 2 in names and runs[at + 1][1] in (("to",), ("/",)):
            if runs[at + 2][1][-1] not in FITTINGS:
                break
            at += 2  # as in "boom to bucket hose"
        merely_on = verb is None and bool(at) and runs[(at or 0) - 1][1][-1] in _ENDS - _STATES
        held = at is not None and at + 2 in names and set(runs[at + 1][1]) <= _HOLDS
        return Said(
            () if at is None else tuple(dict.fromkeys(runs[at][1])),
            runs[at + 2][1] if at is not None and held else (),
            tuple(word for x in names for word in runs[x][1]),
            places,
            replaces,
            merely_on or not _TENDS.isdisjoint(tokens),
            not _FAILS.isdisjoint(tokens),
        )

    def _split(self, text: str) -> list[str]:
        text = text.casefold()
        for pattern, word in (*self._synonyms, *_FORMS):
            text = pattern.sub(word, text)
        text = re.sub(r"(left|right) *(?:&|and|/|\+) *(left|right)", r"\1 \2", text)
        found = re.findall(r"#\d+|[^\W_]+|[,;:()&/+@]|\s[-~]+\s|\.\s", text)
        # Codes, sizes and lone letters name no part.
        kept = (x for x in found if x in AXIS_OF or not (x.isalnum() and _is_code(x)))
        return [_SHORT.get(x) or _SHORT.get(one := _singular(x), one) for x in kept]


_REASONS = _set("to for after as with by on at in per due")


def _is_code(token: str) -> bool:
    return len(token) == 1 or not token.isalpha()


def _singular(word: str) -> str:
    if word in _KNOWN or len(word) < 4 or word.endswith(("ss", "us", "is")):
        return word
    return re.sub(r"(?<=[cs]h)es$|(?<=ss)es$|(?<=x)es$|s$", "", re.sub(r"ies$", "y", word))


def _spellings(counts: Counter[str]) -> dict[str, str]:
    """Take a word for a slip, or a clipping, of a much commoner one."""
    found = {}
    common = [x for x, count in counts.most_common() if len(x) > 3 and (count > 3 or x in _KNOWN)]
    for word, count in counts.items():
        if word in _KNOWN or not word.isalpha() or len(word) < 3:
            continue
        slips = (len(word) > 3) + (len(word) > 8)
        near = process.extract(word, common, scorer=OSA.distance, score_cutoff=slips)
        # Among short words, one changed letter is more often another word.
        like = [x for x, *_ in near if x[0] == word[0] and (len(word) > 4 or x in PARTS)]
        like = [x for x in like if x != word and counts[x] >= (1 if x in _KNOWN else 4) * count]
        longer = [x for x in PARTS if x.startswith(word) and counts[x] and len(x) > len(word) + 2]
        if like or len(longer) == 1:
            found[word] = (like or longer)[0]
    return found
