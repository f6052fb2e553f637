"""One made-up grid of streets, exported in the manner of several cities' open-data portals."""

import json
from datetime import date, timedelta

import polars as pl
import pyproj

N = 120
DAYS = [date(2022, 1, 1) + timedelta(days=3 * at + at // 20) for at in range(N)]
CLOCKS = [f"{at * 7 % 24}:{at % 60:02}" for at in range(N)]
NAMES = ("Oak", "Elm", "Ash", "Fir")


def cycle(*values, rows=N):
    return [values[at % len(values)] for at in range(rows)]


def days(form):
    return [day.strftime(form) for day in DAYS]


class Town:
    """Four streets cross four avenues of the same names, so that there are 24 blocks. Crashes lie on the streets."""

    def __init__(self, folder, longitude, latitude):
        def at(east, north):
            return [longitude + east / 500, latitude + north / 500]

        self.folder = folder
        steps = [(line, block) for line in range(4) for block in range(3)]
        self.lines = [[at(block, line), at(block + 1, line)] for line, block in steps]
        self.lines += [[at(line, block), at(line, block + 1)] for line, block in steps]
        self.stems = [NAMES[line] for line, _ in steps] * 2
        self.kinds = ["St"] * 12 + ["Ave"] * 12
        self.names = [f"{stem} {kind}" for stem, kind in zip(self.stems, self.kinds, strict=True)]
        self.wkt = ["MULTILINESTRING (({} {}, {} {}))".format(*start, *end) for start, end in self.lines]
        self.lon, self.lat = map(list, zip(*(at(row * 7 % 31 / 10, row % 4) for row in range(N)), strict=True))
        self.corners = [at(1, 1), at(2, 2)]

    def projected(self, crs):
        return pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(self.lon, self.lat)

    def table(self, name, columns, separator=","):
        pl.DataFrame(columns, strict=False).write_csv(self.folder / name, separator=separator)

    def layer(self, name, columns, shapes=None):
        features = [
            {
                "type": "Feature",
                "properties": properties,
                "geometry": {"type": "LineString" if isinstance(shape[0], list) else "Point", "coordinates": shape},
            }
            for properties, shape in zip(pl.DataFrame(columns).to_dicts(), shapes or self.lines, strict=True)
        ]
        (self.folder / name).write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def new_york(folder):
    town = Town(folder, -73.95, 40.68)
    town.table(
        "Centerline_20240301.csv",
        {
            "the_geom": town.wkt,
            "PHYSICALID": range(500, 524),
            "L_LOW_HN": cycle(1, 101, 201, rows=24),
            "L_HIGH_HN": cycle(99, 199, 299, rows=24),
            "ST_NAME": town.stems,
            "FULL_STREE": town.names,
            "TRAFDIR": ["FT"] * 3 + ["TF"] * 3 + ["TW"] * 18,
            "Number_Travel_Lanes": 2,
            "POSTED_SPEED": 25,
            "MODIFIED": "03/17/2017",
        },
    )
    town.table(
        "Motor_Vehicle_Collisions_-_Crashes_20240301.csv",
        {
            "CRASH DATE": days("%m/%d/%Y"),
            "CRASH TIME": CLOCKS,
            "LATITUDE": town.lat,
            "LONGITUDE": town.lon,
            "ON STREET NAME": cycle(*town.names[:12:3]),
            "CROSS STREET NAME": cycle("Oak Ave", None),
            "NUMBER OF PERSONS INJURED": cycle(0, 1, 2, 0),
            "NUMBER OF PERSONS KILLED": [1, *[0] * (N - 1)],
            "NUMBER OF PEDESTRIANS INJURED": cycle(0, 1, 0, 0),
            "NUMBER OF PEDESTRIANS KILLED": [1, *[0] * (N - 1)],
            "NUMBER OF CYCLIST INJURED": cycle(0, 0, 2, 0, 0, 0, 0, 0),
            "NUMBER OF CYCLIST KILLED": 0,
            "COLLISION_ID": range(4_400_000, 4_400_000 + N),
            "VEHICLE TYPE CODE 1": cycle("Sedan", "Taxi"),
            "VEHICLE TYPE CODE 2": cycle("Sedan", None, "Bike", "Bike", "Bus", None, "Motorbike", "Sedan"),
        },
    )


def chicago(folder):
    town = Town(folder, -87.68, 41.9)
    town.layer(
        "Street Center Lines.geojson",
        {
            "pre_dir": ["W"] * 12 + ["N"] * 12,
            "street_nam": town.stems,
            "street_typ": town.kinds,
            "class": ["2"] * 6 + ["4"] * 18,
            "dir_travel": ["F"] * 3 + ["T"] * 3 + ["B"] * 18,
            "from": cycle(100, 200, 300, rows=24),
            "to": cycle(198, 298, 398, rows=24),
        },
    )
    town.layer("Bike Routes.geojson", {"street": town.names[:3], "displayrou": "Bike Lane"}, town.lines[:3])
    town.layer("CTA_BusStops.geojson", {"street": ["Elm", "Ash"], "routesstpg": "9"}, town.corners)
    town.table(
        "Traffic_Crashes_-_Crashes.csv",
        {
            "CRASH_RECORD_ID": [f"{row * 7919:08x}" for row in range(N)],
            "CRASH_DATE": [f"{day} 0{1 + row % 9}:15:00 {'AP'[row % 2]}M" for row, day in enumerate(days("%m/%d/%Y"))],
            "POSTED_SPEED_LIMIT": 30,
            "TRAFFIC_CONTROL_DEVICE": cycle("TRAFFIC SIGNAL", "NO CONTROLS"),
            "WEATHER_CONDITION": cycle("CLEAR", "RAIN"),
            "LIGHTING_CONDITION": cycle("DAYLIGHT", "DARKNESS, LIGHTED ROAD", "DUSK", "UNKNOWN"),
            "CRASH_TYPE": cycle("NO INJURY / DRIVE AWAY", "INJURY AND / OR TOW DUE TO CRASH"),
            "FIRST_CRASH_TYPE": cycle(
                "REAR END", "PEDESTRIAN", "PEDALCYCLIST", "SIDESWIPE SAME DIRECTION", "ANGLE", "CODE 77"
            ),
            "ROADWAY_SURFACE_COND": cycle("DRY", "WET", "SNOW OR SLUSH", "UNKNOWN"),
            "INTERSECTION_RELATED_I": cycle("Y", "N", None),
            "STREET_NAME": cycle(*town.names[:12:3]),
            "WORST_INJURY": cycle(
                *("NO INDICATION OF INJURY", "NONINCAPACITATING INJURY", "REPORTED, NOT EVIDENT"),
                *("INCAPACITATING INJURY", "FATAL"),
            ),
            "INJURIES_TOTAL": cycle(0, 1, 1, 1, 1),
            "INJURIES_FATAL": cycle(0, 0, 0, 0, 1),
            "CRASH_HOUR": [1 + row % 9 + row % 2 * 12 for row in range(N)],
            "LATITUDE": town.lat,
            "LONGITUDE": town.lon,
        },
    )
    town.table(
        "Average_Daily_Traffic_Counts.csv",
        {
            "ID": [1, 2],
            "Street": ["Elm St", "Ash St"],
            "Date of Count": ["03/14/2022", "08/22/2022"],
            "Total Passing Vehicle Volume": [14600, 8200],
            "Latitude": town.lat[1:3],
            "Longitude": town.lon[1:3],
        },
    )


def seattle(folder):
    town = Town(folder, -122.33, 47.62)
    town.layer(
        "Seattle_Streets.geojson",
        {
            "XSTRLO": town.names[::-1],
            "STNAME_ORD": town.names,
            "ARTDESCRIPT": ["Principal Arterial"] * 6 + ["Not Designated"] * 18,
            "ONEWAY": ["Y"] * 3 + ["N"] * 21,
            "SPEEDLIMIT": 25,
            "SURFACEWIDTH": 36,
        },
    )
    x, y = town.projected(2285)
    town.table(
        "SDOT_Collisions_All_Years.csv",
        {
            "OBJECTID": range(1, N + 1),
            "REPORTNO": [f"EA{row + 1000}" for row in range(N)],
            "SEVERITYCODE": cycle("1", "2", "2b", "3"),
            "SEVERITYDESC": cycle(
                "Property Damage Only Collision", "Injury Collision", "Serious Injury Collision", "Fatality Collision"
            ),
            "COLLISIONTYPE": cycle("Rear Ended", "Angles", "Pedestrian", "Cycles", "Head On"),
            "PEDCOUNT": cycle(0, 0, 1, 0, 0, 0, 0, 2, 0, 0),
            "PEDCYLCOUNT": cycle(0, 0, 0, 1, 0),
            "INJURIES": cycle(0, 1, 1, 0),
            "SERIOUSINJURIES": cycle(0, 0, 1, 0),
            "FATALITIES": cycle(0, 0, 0, 1),
            "INCDATE": days("%Y/%m/%d"),
            "INCDTTM": [f"{day} {clock}" for day, clock in zip(days("%m/%d/%Y"), CLOCKS, strict=True)],
            "JUNCTIONTYPE": cycle("At Intersection (intersection related)", "Mid-Block (not related to intersection)"),
            "ROADCOND": cycle("Dry", "Wet", "Ice"),
            "LIGHTCOND": cycle("Daylight", "Dark - Street Lights On", "Dawn"),
            "x": x,
            "y": y,
        },
    )
    town.layer("Traffic_Signals.geojson", {"UNITID": ["SGL-1", "SGL-2"], "INSTALL_DATE": "1998-04-20"}, town.corners)


def leeds(folder):
    """An OpenStreetMap extract, with the national crash and count tables."""
    town = Town(folder, -1.55, 53.8)
    town.layer(
        "export.geojson",
        {
            "name": [*town.names, None],
            "highway": ["primary"] * 6 + ["residential"] * 18 + ["footway"],
            "oneway": ["yes"] * 3 + [None] * 22,
            "maxspeed": "30 mph",
        },
        [*town.lines, town.corners],
    )
    x, y = town.projected(27700)
    town.table(
        "dft-road-casualty-statistics-collision-2022.csv",
        {
            "accident_index": [f"2022130{row:06}" for row in range(N)],
            "location_easting_osgr": x,
            "location_northing_osgr": y,
            "accident_severity": cycle(3, 3, 2, 1),
            "number_of_casualties": 1,
            "date": days("%d/%m/%Y"),
            "time": CLOCKS,
            "speed_limit": 30,
            "pedestrian_crossing_physical_facilities": cycle(0, 1),
            "light_conditions": cycle(1, 4),
            "road_surface_conditions": cycle(1, 2),
        },
    )
    town.table(
        "dft_aadf_local_authority.csv",
        {
            "count_point_id": [7, 7],
            "year": [2021, 2022],
            "latitude": town.lat[1],
            "longitude": town.lon[1],
            "pedal_cycles": 300,
            "all_motor_vehicles": [9000, 9500],
        },
    )


def recife(folder):
    town = Town(folder, -34.9, -8.05)
    town.layer("trechos-de-logradouros.geojson", {"nome_logradouro": town.names, "velocidade": [60] * 24})
    town.table(
        "acidentes2022.csv",
        {
            "data": days("%d/%m/%Y"),
            "hora": CLOCKS,
            "tipo": cycle("Colisão traseira", "Atropelamento de Pedestre"),
            "pedestre": cycle(0, 1),
            "ciclista": cycle(1, 0, 0, 0),
            "feridos": cycle(0, 1),
            "vitimasfatais": cycle(0, 0, 0, 1),
            "latitude": town.lat,
            "longitude": town.lon,
        },
        ";",
    )
    longitudes, latitudes = zip(*town.corners, strict=True)
    town.table("semaforos.csv", {"semaforo": [1, 2], "latitude": latitudes, "longitude": longitudes}, ";")
