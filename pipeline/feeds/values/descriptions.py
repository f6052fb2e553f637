"""The usual words for a crash's circumstances and for an intersection's control.

They are those of MMUCC and of the states' report forms, in English, Portuguese and Spanish. Numeric codes differ
between agencies, so none is understood.
"""

import re
import unicodedata
from functools import lru_cache

import polars as pl

from roadrisk.pipeline.feeds.values.words import BOOLEAN_WORDS, code_key

MOST_PEOPLE = 8
"""Of a count of pedestrians or cyclists. 9 is a usual code for unknown."""

_UNKNOWN = (
    r"^(unk|u|unknown|not (stated|reported|recorded|known|applicable|available|entered|coded)|unspecified|undetermined"
    r"|reported as unknown|other unknown|unknown other|other or unknown|ignorad[oa]|nao informad[oa]|desconhecid[oa]"
    r"|desconocid[oa]|se desconoce|se ignora|sin (datos?|especificar))$"
)
_OTHER = r"^(others?|outr[oa]s?|otr[oa]s?)( explain.*| describe.*)?$"
_FIXED_OBJECT = (
    r"(?<!non )(?<!not )fixed obj|\btree\b|\bpole\b|guard ?rail|\bditch|embankment|culvert|\bbarrier|\bfence|\bcurb\b"
    r"|sign ?post|objeto (fixo|estatico|fijo)|obstaculo fijo"
)
_OFF_THE_ROAD = (
    r"r[au]n off|\bror\b|off (the )?road|road(way)? departure|overturn|roll ?over|saida de (leito|pista)"
    rf"|capot|tombamento|salida de (la |l)?(via|calzada|camino)|vuelco|volca|despiste|{_FIXED_OBJECT}"
)
_VEHICLE = r"((motor|moving) )?(veh(icles?)?|mvs?|cars?|units?)\b"
_NO_COLLISION = (
    rf"\b(not?|non) ?(an? )?coll?(ision)? (with|w|between) (an? |two |2 |(an)?other )?{_VEHICLE}"
    r"|^(not?|non) ?(an? )?collision( crash| accident| event)?$|^(sem colisao|sin colision)$"
    rf"|\b(not|non) (a )?(multi|two|2) ?{_VEHICLE}"
)
_ONE_VEHICLE = (
    rf"\b(single|one|1|lone|solo) ?{_VEHICLE}|^(omv|smv|sv)\b|^(single|solo)( crash| accident)?$"
    r"|\b(um|un)( solo| so| unico)? (veiculo|vehiculo)|(veiculo|vehiculo) (unico|isolado|solo)"
)
_SEVERAL_VEHICLES = (
    rf"\b(multi|multiple|two|three|[23]|several)( or more)? ?{_VEHICLE}|^multi(ple)?$"
    rf"|^((collision )?(with|w) )?(an? |(an)?other )?((motor|moving) veh(icle)?|mv)( in (trans\w*|traffic|operation))?$"
    rf"|^(collision (with|w) )?(an)?other {_VEHICLE}$|{_VEHICLE} (in (transport|traffic)|on other road)"
    rf"|^{_VEHICLE} (to |vs? |and )?{_VEHICLE}$|\b(dois|dos|varios|multipl[eo]s|entre) (veiculos|vehiculos)"
)
# For each field, the first value whose pattern is found applies.
_PATTERNS: dict[str, tuple[tuple[str, str], ...]] = {
    "crash_group": (
        ("single_vehicle", _NO_COLLISION),
        ("missing", r"\b(non|no|not) (ped|bicyc|animal|single)|not (a )?collision (with|between)"),
        (
            "non_motorist",
            r"\bped\w* (or |and )?(bi[ck]|cycl|pedalc)|(bike|cycl\w+) (or |and )?ped(estrians?)?\b|non ?motorist",
        ),
        ("bicycle", r"bicycl|pedal ?cycl|\bcyclist|\bbike|bicicleta|\bciclista|^cycles?$"),
        ("pedestrian", r"pedestr|\bped\b|peaton|atropel\w* (de |a )?(pessoa|persona)|^atropel\w*$"),
        ("animal", r"\banima(l|is)|\bdeer\b|\belk\b|\bmoose\b|wildlife|livestock"),
        # One vehicle that was turning or backing met no other.
        ("single_vehicle", rf"^({_ONE_VEHICLE}) (vehicle )?(turning( left| right)?|(left|right|u) turn|backing)$"),
        ("other", r"\bparked|\bbacking|\bbacked|rear to (rear|side)|estacionado"),
        ("sideswipe", r"side ?swipe|colis\w+ lateral|choque lateral|raspado|\broce\b"),
        ("rear_end", r"rear ?end|front to rear|traseir|engavetamento|alcance|colision trasera"),
        ("angle", r"\bangle|angular|broadside|t bone|front to side|transversal|fronto ?lateral|embestida|en angulo"),
        ("head_on", r"head ?on\b|front to front|frontal"),
        ("run_off_road", _OFF_THE_ROAD),
        ("angle", r"\b(left|right|u) turn|^turning( movement)?$"),
        (
            "other",
            rf"{_OTHER}|^other (non ?collision|object|collision)|^non ?collision|jackknife|\bfire\b|explosion|immersion"
            r"|\bcargo|\btrain\b|railway|(non|not) fixed obj|incendio|derramamento|queda de ocupante|caida de pasajero"
            r"|danos eventuais|eventos atipicos|objeto em movimento",
        ),
        ("multi_vehicle", _SEVERAL_VEHICLES),
        # "One car leaving a driveway" met another, and a single-unit truck is a kind of vehicle.
        ("single_vehicle", rf"^(?!one car \w+ing |.*unit truck).*({_ONE_VEHICLE})"),
    ),
    "light_condition": (
        ("missing", _OTHER),
        ("twilight", r"dawn|dusk|twilight|sunrise|sunset|amanhecer|anoitecer|amanecer|a(tarde|noche)cer|crepusculo"),
        ("dark", r"dark|night|\bnoite|\bnoche|nocturn|noturn|oscur|escur"),
        ("daylight", r"\bday( ?light| ?time)?\b|\bdia\b|diurn"),
    ),
    "surface_condition": (
        ("snow_ice", r"snow|\bic[ey]\b|frost|slush|sleet|\bneve\b|\bgelo\b|geada|nieve|nevad|hielo|helad"),
        ("wet", r"\bwet\b|\bwater\b|\bdamp\b|flood|molhad|[uh]mid[ao]|humed|mojad|alagad|inundad|encharcad"),
        ("dry", r"\bdry\b|\bsec[ao]\b"),
        # None of the three, so they say nothing of a share that is wet or icy.
        ("missing", rf"{_OTHER}|\b(sand|mud|muddy|dirt|oil|oily|gravel|debris|oleo|lama|areia|aceite|barro)\b"),
    ),
    "junction_related": (
        ("false", r"^(non?|not( at| in| an?)*) ?(junction|intersection|interchange)|mid ?block|through roadway"),
        ("false", r"^fora d[aeo] (intersec|cruzamento)|^fuera de (la )?(intersec|cruce)"),
        # The HSM counts a driveway's crashes with the segment.
        ("false", r"driveway|alley|rail(way|road)? (grade )?crossing"),
        ("true", r"intersec|junction|roundabout|traffic circle|cruzamento|\bcruce|rotatoria|rotonda|glorieta"),
    ),
    "pedestrian": (("true", r"^(ped|pedestrians?|pedestre|peaton)( involved)?$"),),
    "bicycle": (("true", r"^(bike|bicycles?|(bi|pedal ?)?cyclists?|bicicleta|ciclista)( involved)?$"),),
    "control": (
        ("roundabout", r"roundabout|traffic circle|rotary|rotatoria|rotonda|glorieta"),
        ("missing", r"^(un|non|not) ?signali[sz]ed$"),
        ("all_way_stop", r"(all|four|4|multi) ?ways? stop|^all ?way$|^awsc?$|stop (signs? )?(on )?all\b"),
        ("minor_stop", r"\bstop\b(?! (and go|light))|^[to]wsc?$|yield|give way|\bpare\b|ceda el paso"),
        ("none", r"^(none|no (traffic )?controls?|uncontrolled|sem controle|sin control)$"),
        ("signal", r"^(?!.*(flash|\bun|\bno[nt]?\b)).*(signal|(traffic|stop) light|semafor)"),
    ),
}
DESCRIBED = frozenset(_PATTERNS)
_FLAGS = ("pedestrian", "bicycle", "junction_related")
_YES_AND_NO = BOOLEAN_WORDS | {"sim": "true", "si": "true", "s": "true", "nao": "false"}


@lru_cache(maxsize=4096)
def meaning_of(field: str, words: str) -> str | None:
    """Our value of a field in `DESCRIBED` for an agency's words: `missing` if they say unknown, None if not understood.

    A flag's values are `true` and `false`.
    """
    if field in _FLAGS and code_key(words) in _YES_AND_NO:
        return _YES_AND_NO[code_key(words)]
    letters = "".join(letter for letter in unicodedata.normalize("NFKD", words) if not unicodedata.combining(letter))
    # A label may follow its code, as in "01 - Dry".
    plain = " ".join(re.findall(r"[a-z0-9]+", re.sub(r"^\s*[0-9]+\s*[-.:=)]\s*(?!way)", "", letters.casefold()[:200])))
    patterns = (("missing", _UNKNOWN), *_PATTERNS[field])
    return next((value for value, pattern in patterns if re.search(pattern, plain)), None)


def as_flags(text: pl.Series, is_blank: pl.Series, *, may_count: bool) -> pl.Series:
    """Completes a column in which 1 and 0, and yes and no, already read `true` and `false`.

    Numbers above 1 count people only where they are rarer than 1: as a code, 2 often means no. In a column that only
    ever says yes, a blank is no.
    """
    several = text.cast(pl.Float64, strict=False).is_between(2, MOST_PEOPLE).fill_null(False)
    if may_count and several.sum() <= (text == "true").sum():
        text = text.set(several, "true")
    return text.set(is_blank, "false") if set(text.drop_nulls().unique()) == {"true"} else text
