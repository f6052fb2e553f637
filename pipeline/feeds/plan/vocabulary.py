"""What agencies call things, in English, Portuguese and Spanish, and in HSIS and HPMS files.

Each column's patterns are separated by spaces, the likeliest first. They match the whole of a `name_key`: lower case,
without accents, spaces or punctuation.
"""

import re

from roadrisk.pipeline.feeds.names import name_key
from roadrisk.pipeline.feeds.values.words import code_key

_BEGIN = "(from|frm|begin|beg|bgn|start)"
_END = "(to|end)"
_POST = (
    "(mp|milepost|milepoint|milept|milemarker|mile|mi|measure|meas|km|kp|pk|postmile|pm|arm|dfo|logmile|chainage"
    "|(reference|ref)(point|post|pt)|rp|point|poin|post|pt)"
)
_CRASH = "(crash|acc|accident|collision|incident|report|case)"
_EVENT = "(crash|acc|accident|collision|incident|occurrence|event)"
_NUMBER_OF = "(no|n|nb|nbr|num|number|total|tot|count|cnt|qtd|qtde|crash)*(of|de)?(persons?|people|pessoas|personas)?"
_COUNTED = "(count|cnt|total|tot|num|no|nbr|qty|persons|flag|flg|ind|yn)?"
_OWN_ROAD = "(?!cross|intersect|secondary|nearest|detour)"
_UNIT = "(ft|feet|m|mm|in|mph|kph|kmh)?"
_AADT = "(aadt|adt|aawdt|vmda?|vdm|tmda?|tpda?|tdpa|imda?)"
_ANY_VOLUME = "(current|total|daily)?(traffic|(passing)?vehicle)?(volume|vol)|traffic"
_STREET = "(street|str|st|road|rd)"
_WALKER = "(ped|peds|pedestrians?|pedestres?|peaton(es)?)"
_RIDER = "(bikes?|bicycles?|(bi|pedal)?cyclists?|pedalcycles?|pedcyl|ciclistas?|bicicletas?)"
_INVOLVED = f"(involved|involvement|related|{_EVENT}|injured|injuries|inj|killed|deaths?)?{_COUNTED}"
_WORKS = "(project|proj|prj|construction|constr|const|works?|contract|job)"
_CRASHES = "(crash|crashes|crsh|collisions?|colls?|accidents?|accs?|accds?)"
_SCALES = {1000: "1?000s?|k|thousands?|thous", 1_000_000: "m|mm|mil|mln|millions?"}
_DOLLARS = f"(in)?(usd|dollars)?(in|x)?({'|'.join(_SCALES.values())})?(of)?(usd|dollars)?"
_WHEN = "(date|dt|year|yr|on)"
_OTHER_TRAFFIC = (
    "truck|trk|heavy|hgv|comb|singl|comm|bus|bike|bicycle|ped|motorc|pesad|^(t|su|cu|hc|hv|cv|f)a?adt"
    "|fut|design|dsgn|proj|forecast|fcst|horizon|build|pct|percent|year|yr|peak|growth"
)

_COLUMNS = {
    "route_id": "(route|rte|rt|road|rd|corridor|corr|highway|hwy|lrs|nlf)(id|inv|key) "
    "route|rte|road|corridor|highway|hwy "
    f"[a-z]+inv {_OWN_ROAD}.*(route|rte|road|highway|hwy)(id|no|nbr|num|number|name|code|nm) "
    f"(vl|cod|id|sg|no)?(br|rodovia|carretera|ruta|via|estrada) {_OWN_ROAD}.*(route|corridor|roadway) (dept|section)id",
    "from_measure": f"{_BEGIN}{_POST}|bmp|bpm|mpfrom .*({_BEGIN}{_POST}|{_POST}{_BEGIN})(num|nbr|no)? "
    f".*(km|pk)(inic|inicial|inicio|ini|i|desde)(estim)? {_BEGIN}|desde|inicio",
    "to_measure": f"{_END}{_POST}|emp|epm|mpto .*({_END}{_POST}|{_POST}{_END})(num|nbr|no)? "
    f".*(km|pk)(fina|final|fim|fin|f|hasta)(estim)? {_END}|hasta|fim|fin",
    "measure": "mp|milepost|milepoint|measure|km|pk|(ref|reference)(point|post)|milemarker|postmile|logmile|chainage "
    "quilometro|kilometro|kilomet(er|re)|mile|dfo|arm|progresiva|abscisa "
    f"(crash|acc|corr|route|rte|lrs|dept|state)(mp|km) {_OWN_ROAD}.*(milepost|milepoint|measure)",
    "street_name": f"full{_STREET}?(name|nm)|fullstree(t|tn)?|{_STREET}(name|nam|nm)?(full|ord|label)?|name1? label "
    f"(primary|main|on){_STREET}(name)? "
    "(nome|nm|nombre)?(do|de)?(logradouro|logra?|rua|via|calle)|nome|nombre|linearname(full)? "
    f"(?!from|to|cross|alt|old|alias).*{_STREET}name.*",
    "street_prefix": f"{_STREET}?(pre|prefix)(dir|direction|directional)|{_STREET}prefix",
    "street_suffix": f"{_STREET}(type|typ|suffix|postyp|posttype)|suffix|suftype",
    "one_way": "(is)?oneway(dir|code|flag|yn)?|traf(fic)?dir(ection)?|dir(ection)?(of)?travel|traveldir(ection)? "
    "direction|sentido|maounica",
    "intersection_id": "(intersection|int|junction|node)(id|no|num|number|key)|geoid",
    "name": "(intersection|int|junction)(name|desc|description)?|name|location|description",
    "control": "(traffic|traf|trf|intersection|int)?(control|ctrl|cntl|cntrl)(type|typ|device)?",
    "legs": "(no|num|number)?(of)?(legs|approaches|arms)|legcount",
    "aadt_major": f"({_AADT}|f|vol|volume|flow)maj(or)?|maj(or)?(road|street|st)?({_AADT}|vol|volume|flow)",
    "aadt_minor": f"({_AADT}|f|vol|volume|flow)min(or)?|min(or)?(road|street|st)?({_AADT}|vol|volume|flow)",
    "crash_count": f"{_NUMBER_OF}(crashes|collisions|accidents|acidentes)([0-9]{{4}})?|[0-9]{{4}}(crashes|collisions) "
    f"({_EVENT}|{_CRASHES})(count|cnt|total|tot|frequency|freq)|(total|tot|all|ttl){_CRASHES}",
    "site_id": "(site|location|loc)?(id|no|number)",
    "intersection_group": "(intersection|int|site|peer|reference)?(group|category|class)|(intersection|int|site)type",
    "crash_group": f"(first|primary)?({_EVENT}|impact)(type|typ|manner)(desc|name)?|(type|manner)of({_EVENT}|impact).* "
    "mancoll|(first)?harm(ful)?ev(ent)?.*|(tipo|natureza)(de|do)?(acidente|accidente|siniestro|sinistro)?",
    "light_condition": "(ambient)?(light|lighting|lgt|lght)(cond|condition|conditions)?(s|id|code|cd|desc|descr|name)? "
    "fase(do)?dia|luminosidade?|iluminacion",
    "surface_condition": "(road|roadway|rd)?(surface|surf)(cond|condition|conditions)?(id|code|cd|desc|descr|name)? "
    "(road|rd)(cond|condition|conditions)(desc)?|(condicao|estado)(da|de)?(pista|via|calzada)",
    "junction_related": "(at|is)?(intersection|intersect|intrsct|int|junction|jct)(related|relat|rel)"
    "(i|id|flag|fl|ind|yn)? "
    "(at|is)(intersection|junction)|junction(type|detail)?|rel(ation)?(to)?(junction|jct).*|loc(ation)?type",
    "pedestrian": f"(is|has)?{_NUMBER_OF}{_WALKER}{_INVOLVED}",
    "bicycle": f"(is|has)?{_NUMBER_OF}{_RIDER}{_INVOLVED}",
    "state": "(sg)?uf|state(code|id|abbr)?|estado|provincia|departamento county(code|id|name|no)?|cnty(cd|nm|no)? "
    "(county|cnty|co|parish|town|township|district|dist|municipio|municipality|jurisdiction|juris)"
    "(code|cd|id|name|nm|no|nbr|num|number|fips)? (route|rte|hwy|highway)(prefix|type|system|sys)",
    "year": f"{_EVENT}(year|yr) year|yr|ano|anio|yearrecord {_CRASH}(year|yr) (data|inventory|inv|aadt|count)(year|yr)",
    "month": f"{_EVENT}(month|mo|mon) month|mes {_CRASH}(month|mo|mon)",
    "day": f"daymth|dayofmonth|{_EVENT}day day|dia {_CRASH}day",
    "date": f"({_EVENT}|inc)(date|dt)(time|tm)?|date(time)?(of)?{_EVENT} date|data|fecha (data|fecha).* "
    "datetime|timestamp .*occur.* .*date.*|.*[^a]dt|dt.*|reported.*",
    "time": f"{_EVENT}(time|tm)|time(of)?{_EVENT} time|hora|horario|timeofday (mil|military)time|hora.+ "
    f"hour|{_EVENT}(hour|hr) {_CRASH}(time|tm|hour|hr)|timeof{_CRASH}",
    "am_pm": ".*(ampm|amorpm|meridiem|meridian).*|ap",
    "stamp": "time|datetime|timestamp|measurementtstamp|datahora|fechahora|valid .*(utc|timestamp|tstamp|datetime) "
    "hour.+|.+hour",
    "latitude": "latitude|lat|latitud lat(dd|deg|decimal|wgs84)|.*latitude.* .*lat",
    "longitude": "longitude|lon|long|lng|longitud lon(g)?(dd|deg|decimal|wgs84)|.*longitude.* .*(lon|long|lng)",
    "x": "x|easting .*(xco?o?rd(inate)?|coordx|easting|pointx|utmx).*",
    "y": "y|northing .*(yco?o?rd(inate)?|coordy|northing|pointy|utmy).*",
    "segment_id": "(segment|seg|section|link)id|idtrecho|idtramo",
    "aadt": f"{_AADT} (?!.*({_OTHER_TRAFFIC}))[a-z]*{_AADT}(valuenumeric|vn|total|cur|current|(19|20)?[0-9][0-9])? "
    f"(annual|ann)?(average|avg|ave)(annual|ann)?(daily|dly)(traffic|traf|trf|volume|vol)(count)?|vpd "
    f"aadf|allmotorvehicles {_ANY_VOLUME}",
    "aadt_combination": "aadtcomb[a-z]*|comb[a-z]*aadt",
    "aadt_single_unit": "aadtsingl[a-z]*|singl[a-z]*aadt",
    "facility_type": "facility(type|typ)? (road|roadway|rdwy|route|rte|segment|link)(type|typ)|roadbed|tipo(de)?tramo",
    "lanes": "(no|num|nbr|number|numberof|total|through|thru)?(travel)?lanes|throughla(ne)?|lanecount"
    "|(n|num)?(faixas|carriles)",
    "lane_width_ft": f"(lane|ln)(width|wid|wd|widt){_UNIT}|largura(da)?faixa|ancho(de)?carril",
    "shoulder_width_ft": f"(r|rt|right|outer|outside)?(shoulder|shld|shldr)(width|wid|wd)r?{_UNIT} "
    f"shoulder{_UNIT}|(largura)?acostamento|(ancho)?(arcen|berma)",
    "median_width_ft": f"(median|med)(width|wid|wd){_UNIT}|larguracanteiro|anchomediana",
    "median_type": "(median|med)(type|typ) median|divided|tipo(de)?(pista|calzada)",
    "speed_limit_mph": f"(posted)?(speed|spd)(limit|limt|lim|lmt|limi){_UNIT}|postedspeed|maxspeed{_UNIT} "
    "(limite(de)?)?velocidade?(max|maxima)?",
    "functional_class": "(functional|func|fun)(class|cls|classification)|fsystem(valuenumeric)?|fclass|clasefuncional",
    "street_class": f"highway|({_STREET}|roadway|art|arterial|carto)?(class|classification|function|hierarchy)(desc)? "
    "artdescript|mtfcc|major(road|street)|(road|roadway|rw)type|hierarquia|jerarquia",
    "lit": "lit|(street)?lighting",
    "sidewalk": "sidewalks?(type)?|calcada",
    "cycleway": "cycleway|(bike|bicycle)(lane|facility|way)(type)?|ciclovia",
    "area_type": "areatype|ruralurban|urbanrural|rururb|zona",
    "grade_pct": "(pct|percent)?(grade|grad|gradient|slope)(pct|percent)?|declividade|greide|pendiente",
    "grade_sign": "(dir|direction|sign)(of)?(grad|grade)|(grad|grade)(dir|direction|sign)",
    "curve_degree": "(deg|degree)(of)?(curv|curve|curvature)|(curv|curve)(deg|degree) "
    "grau(de)?curva|grado(de)?curvatura",
    "capacity_vph": "capacity|capacidade?",
    "access_density": "(access|driveway)(density|espermile|spermile)",
    "passing_zone": "passing(zone|allowed)?",
    "left_shoulder_width_ft": "(l|lt|left|inner|inside)(shoulder|shld|shldr)(width|wid|wd)|shoulderwidthl",
    "surface_width_ft": "(surface|surf|pavement|street|st)(width|wid|wd)",
    "surface_type": "(surface|surf|pavement)(type|typ)|surface|(tipo(de)?)?(pavimento|superficie)",
    "shoulder_type": "(r|rt|right)?(shoulder|shld|shl)(type|typ)",
    "terrain": "terrain(type)?|relevo|terreno",
    "access_control": "access(control|ctrl)",
    "crash_id": f"{_CRASH}(id|no|nbr|num|number|key)|stcase|crn|masterrecord(number|nbr|no) "
    f"{_EVENT}(recordid|index) "
    "id(acidente|accidente|siniestro|sinistro)?",
    "severity": f"({_CRASH}|max|injury|inj|highest)*(severity|sev|kabco)(code|cd|id|desc|level)? "
    "(gravidade|gravedad|severidade?|classificacao).* (worst|max|mostsevere|highest)inj.* "
    "(?!.*(damage|dmg|weather|congestion|delay|index|score)).*(severity|kabco).*",
    "deaths": f"{_NUMBER_OF}(killed|kill|fatalities|fatality|fatals?|fatl|fat|deaths?|dead|fatalinjuries"
    f"|mortos|mortes|obitos|muertos|fallecidos|vitimasfatais){_COUNTED}|k(count|cnt)",
    "serious_injuries": f"{_NUMBER_OF}(suspected|susp|sus)?(serious|severe|incapacitating|incap|major|a)(ly)?"
    f"(injuries|injured|injury|injry|inj){_COUNTED}|{_NUMBER_OF}(feridos|heridos|lesionados)graves|severe|serious",
    "minor_injuries": f"{_NUMBER_OF}(suspected|susp|sus)?(minor|slight|nonincapacitating|nonincap|b)(ly)?"
    f"(injuries|injured|injury|injry|inj){_COUNTED}|{_NUMBER_OF}(feridos|heridos|lesionados)leves",
    "possible_injuries": f"{_NUMBER_OF}(possibl[ey]|poss|c)(injuries|injured|injury|injry|inj){_COUNTED}",
    "injuries": f"{_NUMBER_OF}(nonfatal)?(injuries|injured|injury|injry|injs?|feridos|heridos|lesionados){_COUNTED}",
    "direction": "direction|dir|(travel|mp|count|traffic)(direction|dir)|dir(ection)?oftravel|sentido.*",
    "crash_type": f"{_EVENT}(type|typ)|typeof{_EVENT}|mannerof(collision|crash)|mancoll "
    "tipo(de)?(acidente|accidente|siniestro|sinistro)",
    "station_id": "(station|stn|site|estacao|estacion)(id|code|no)? codigo(wmo|estacao)",
    "precipitation_in": "(hourly)?(precipitation|precip|prcp|rain|rainfall|chuva|lluvia|precipitacao|precipitacion)"
    "(total)?(1h)?(in|inch|inches|mm)?",
    "precipitation_chance_pct": "(precip|precipitation|rain)(chance|prob|probability)(pct)?|pop",
    "visibility_mi": "(visibility|vis|vsby|visibilidade?)(mi|km|m)?",
    "temperature_f": "(air)?(temperature|temp|temperatura)(deg)?(f|c|k)?",
    "wind_speed_mph": "(wind(speed)?|vento|viento)(mph|ms|kph|kmh|knots|kt)?",
    "volume": "(traffic|hourly|total)?(volume|vol|count|flow|vehicles|volumen)",
    "tmc_code": "tmc(code)?|xd(id)?",
    "speed_mph": "speed(mph|kph|kmh)?",
    "driver_age": "(driver|drv|dr)?age|ageofocc|idade|edad",
    "model_year": "(veh|vehicle)?(model|mod|veh|vehicle)(year|yr)|yearveh|anofabricacao(veiculo)?",
    "driver_severity": "(driver)?(inj|injury)(sev|severity)",
    "travel_speed_mph": "(travel|trav)(speed|sp)",
    "vehicle_type": "(vehicle|veh|body)(type|typ)|tipoveiculo",
    "sample_weight": "(sample|case)?weight",
    "barrier_id": "(barrier|guardrail|asset)(id|no) id",
    "barrier_type": "(barrier|guardrail|rail)type type",
    "height_in": "(barrier|rail)?(height|altura)(in|mm|cm|m)?",
    "offset_ft": "(lateral)?offset(ft|m)?",
    # Of a project's fields, the last pattern is vague: it fills the field, but does not show a table to be projects.
    "project_id": "(state|hsip|safety|federal|fed|cip)?(project|proj|prj)(id|no|nbr|num|number|code|key|ref)? "
    "(contract|job|hsip|cip|stip|tip|workorder|scheme)(id|no|nbr|num|number|ref)?|pin|pid|csj|upc "
    "(id|cod|codigo|n|no|numero)?(d[aeo]l?)?(obra|projeto|proyecto|contrato) "
    "(project|proj)(name|title)|id|no|number|ref|objectid|fid",
    "treatment": "(safety|primary|main)?(treatment|countermeasure|improvement|intervention)s?"
    "(type|typ|name|category|cat|desc|description|installed)?|typeof(treatment|countermeasure|improvement) "
    "(project|proj|works?|scheme)(type|typ|category|cat)|typeof(works?|project)|scope(ofworks?)? "
    "(tipo)?(de)?(obra|intervencao|intervencion|tratamento|tratamiento|melhoria|mejora) "
    "(project|proj|works?)(desc|description|scope)|descriptionofworks?|workperformed "
    "description|desc|type|category|work",
    "start_date": f"act(ual)?{_WORKS}?(start|begin){_WHEN}? "
    f"{_WHEN}?(of)?{_WORKS}?(start|started|begin|began|begun|beg){_WORKS}?{_WHEN}|{_WORKS}(start|started|begin|began) "
    f"(ntp|noticetoproceed){_WHEN}?|(data|fecha|ano)(de)?inicio(d[ae]obra)? "
    f"{_WHEN}?(let|letting|award|awarded){_WHEN}? start|started|begin|inicio|from{_WHEN}",
    "end_date": f"act(ual)?{_WORKS}?(end|finish|completion){_WHEN}? "
    f"{_WHEN}?(of)?{_WORKS}?(substantial)?(completion|completed?|compl|comp|finish|finished){_WHEN}? "
    f"{_WORKS}?end(ed)?{_WHEN}|{_WORKS}end|{_WHEN}(of)?{_WORKS}?end(ed)? "
    f"{_WHEN}?(installed|install|installation|built|constructed|implemented|opened|opentotraffic){_WHEN}? "
    "(data|fecha|ano)(de)?(fim|fin|termino|conclusao|terminacion)(d[ae]obra)? "
    f"end|fim|fin|to{_WHEN}|{_WORKS}?(date|year)",
    "cost_usd": f"(final|actual)(total)?{_WORKS}?(cost|amount){_DOLLARS} "
    f"((total)?({_WORKS}|award|hsip)?cost(total)?|({_WORKS}|award|bid)amount){_DOLLARS} "
    f"((est|estimated)cost|costestimate|amount|budget){_DOLLARS}",
}
PATTERNS = {field: [re.compile(pattern) for pattern in patterns.split()] for field, patterns in _COLUMNS.items()}

NUMERIC_FEATURES = ("left_shoulder_width_ft", "surface_width_ft")
CATEGORY_FEATURES = ("surface_type", "shoulder_type", "terrain", "access_control")
STREET_FEATURES = ("lit", "sidewalk", "cycleway")
ONE_WAY_AADT = re.compile(f"[a-z]*{_AADT}(c|d|nb|sb|eb|wb|inc|dec|asc|desc|ab|ba|1|2)")
BARE_POST = re.compile(f".*{_POST}")
VAGUE_AADT_NAME = re.compile(_ANY_VOLUME)
BARRIER_WORDS = re.compile(
    ".*(wbeam|thrie|boxbeam|cablebarrier|tensioncable|jersey|fshape|concretebarrier|guardrail).*"
)
SIDE_WORDS = re.compile("(left|right|lt|rt|l|r|median|inside|outside|roadside|shoulder|both)(side|shoulder)?")
EVENT_NAME = re.compile(f"{_EVENT}|occur")
OFFICE_NAME = re.compile(
    "report|rpt|case|entry|enter|input|updat|modif|edit|creat|load|export|extract|insert|receiv|submit|approv|review"
    "|process|notif|dispatch|arriv|clear|birth|expir|registro|cadastro|atualiza"
)
"""Dates and times of the paperwork and the response, not of the crash."""
ID_NAME = re.compile(".*(id|no|nbr|num|number|key|ref|reference|index|code|case|report)")
ROW_NUMBER_NAME = re.compile("(object|row|record|rec|o|f)?(id|no|num|number)")
ISSUER_NAME = re.compile(".*(agency|agcy|ori|ncic|dept|department|troop|precinct|district|county|cnty|city|juris|uf).*")
COUNT_YEAR_NAME = re.compile(f".*({_AADT}|count).*")
CASUALTY_NAME = re.compile(".*(kill|fatal|death|sever|inj|casualt|mort[oe]|muert|ferid|herid).*")
ONE_PERSON_NAME = re.compile(".*(driver|drv|person|occupant|passenger|ped|unit|veh).*")
INTERSECTION_VALUES = ("control", "legs", "aadt_major", "aadt_minor")
CRASHES_BY_SEVERITY = {
    level: re.compile(f"{_NUMBER_OF}({words}){_CRASHES}?{_COUNTED}")
    for level, words in {
        "K": "k|fatal|fatl?",
        "A": "a|(suspected)?(serious|severe|incapacitating|major)(injury|inj)?",
        "B": "b|(suspected)?(minor|nonincapacitating)(injury|inj)",
        "C": "c|possible(injury|inj)?",
        "injury": "nonfatal(injury)?|injury|inj",
        "O": "o|pdo|pd|(property)?damage(only)?|noinjury",
    }.items()
}
COST_SCALES = {
    scale: re.compile(f"(cost|amount|total|estimate|budget)(in)?(usd|dollars)?(in|x)?({words})(of)?(usd|dollars)?$")
    for scale, words in _SCALES.items()
}
DEATH_NAME = re.compile("kill|fatal|death")
MOTORISED = re.compile("motor|dirt|mini|moped")
NOT_MOTOR_TRAFFIC = re.compile("bike|bicycl|cycling|pedestrian|truck|transit")
UNIT_NAME = re.compile(
    "(object|unit|party|mode|(vehicle|veh|unit|party)(body)?(type|desc)(code|desc)?|tipoveiculo)[0-9]?"
    "|(vehicle|veh|unit|party|v)[0-9](type|desc)?"
)
STREET_FILE = re.compile("street|cent(er|re).?line|road|logradouro|calle")
PROJECT_FILE = re.compile(
    "project(?!ed|ion)|hsip|improvement|countermeasure|treatment|(?<![a-z])(works|obras?)(?![a-z])|projeto|proyecto"
)
CONTROL_FILES = {
    "signal": re.compile("(?<!un)(?<!non)signal|traffic.?light|sem[aá]foro"),
    "all_way_stop": re.compile("(all|four|4|multi).?way.?stop"),
    "roundabout": re.compile("roundabout|rotat[oó]ria|glorieta|rotonda"),
}

FILE_WORDS = {
    "crashes": re.compile("crash|acc(?!ess)|collision|acidente|siniestro|sinistro|ocorrencia"),
    "volumes": re.compile("volume|traffic|aadt|trafego|trafico|transito|aforo|count"),
    "barriers": re.compile("barrier|guardrail|guiderail|defensa|barreira"),
    "intersections": re.compile("intersec|junction|cruzamento|cruce"),
    "roads": re.compile("road|inventory|network|section|segment|rodovia|malha|carretera|tramo|trecho"),
}

_WORDS = {
    "severity": {
        "K": "com vítimas fatais, com mortos, óbito, morte, mortal, con muertos, con fallecidos, fatal accident",
        "A": "grave, ferido grave, feridos graves, lesões graves, herido grave, heridos graves, severe, major",
        "C": "reported not evident",
        "B": "leve, ferido leve, feridos leves, lesões leves, herido leve, heridos leves, slight, slight injury",
        "O": "sem vítimas, ileso, danos materiais, sin víctimas, solo daños, daños materiales, none, "
        "no indication of injury",
        "missing": "ignorado, não informado, desconocido, sin dato",
    },
    "direction": {
        "increasing": "crescente, creciente, ascendente",
        "decreasing": "decrescente, decreciente, descendente",
        "missing": "não informado, ignorado, ambos",
    },
    "facility_type": {"ramp": "interchange ramp, loop ramp, freeway ramp, alça"},
    "area_type": {"urban": "urbano, urbana"},
}
MORE_WORDS = {
    field: {code_key(word): value for value, words in meanings.items() for word in words.split(", ")}
    for field, meanings in _WORDS.items()
}
"""Words that `init` proposes for review, beyond those that the readers take unasked."""


def words_of(name: str) -> list[str]:
    """`begKM_2` is beg, km, 2."""
    return [name_key(word) for word in re.findall(r"[A-Z]+(?![a-z])|[^\W\d_][a-zß-ÿ]*|\d+", name)]
