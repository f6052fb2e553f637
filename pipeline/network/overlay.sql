-- Cuts `segments` (start, stop, priority, value_0, value_1, ...) at each other's ends and at those of `sites`.
-- Every piece inside a site takes, column by column, the value of the highest priority that has one.
WITH breaks AS MATERIALIZED (
    SELECT spot, row_number() OVER (ORDER BY spot) AS piece, lead(spot) OVER (ORDER BY spot) AS next_spot
    FROM (
        SELECT start AS spot FROM segments
        UNION SELECT stop FROM segments
        UNION SELECT start FROM sites
        UNION SELECT stop FROM sites
    )
),

covers AS (
    SELECT unnest(range(opening.piece, closing.piece)) AS piece, priority, COLUMNS('^value_\d+$')
    FROM segments
    JOIN breaks AS opening ON opening.spot = segments.start
    JOIN breaks AS closing ON closing.spot = segments.stop
),

winners AS (
    -- arg_max passes over rows whose value is null.
    SELECT piece, arg_max(COLUMNS('^value_\d+$'), priority)
    FROM covers
    GROUP BY piece
),

site_pieces AS (
    SELECT sites.site, breaks.piece, breaks.spot AS start, breaks.next_spot AS stop
    FROM breaks
    ASOF JOIN sites ON breaks.spot >= sites.start
    WHERE breaks.spot < sites.stop
)

SELECT site, start, stop, COLUMNS('^value_\d+$')
FROM site_pieces
JOIN winners USING (piece)
ORDER BY start
