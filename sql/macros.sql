-- DuckDB macros for the weighted moments of a table or view. Load them with: .read sql/macros.sql
--
--   FROM bigreg_moments('sales', ['price', 'cpu', 'ram'], case_weight := 'units');
--
-- A row counts if it has every column (NaN is missing) and its weights are above 0.

-- The rows that count: a list of their values, and their weights.
CREATE OR REPLACE TEMP MACRO bigreg_rows(source, terms, case_weight := NULL, reg_weight := NULL) AS TABLE
WITH picked AS (
    SELECT
        list_value(*COLUMNS('^name ')) AS names, list_value(*COLUMNS('^value ')) AS numbers
    FROM (
        SELECT lower(alias(COLUMNS(*))) AS 'name \0', nullif(CAST(COLUMNS(*) AS DOUBLE), 'NaN') AS 'value \0'
        FROM (
            SELECT COLUMNS(list_distinct(list_concat(terms, CAST([case_weight, reg_weight] AS VARCHAR[]))))
            FROM query_table(source)
        )
    )
), weighed AS (
    SELECT
        list_transform(terms, lambda term:
            numbers[list_position(names, lower(term))]) AS x,
        CASE WHEN case_weight IS NULL THEN 1 ELSE numbers[list_position(names, lower(case_weight))] END AS c,
        CASE WHEN reg_weight IS NULL THEN 1 ELSE numbers[list_position(names, lower(reg_weight))] END AS g
    FROM picked
)
SELECT x, c, c * g AS w
FROM weighed
WHERE CASE
    WHEN least(c, g) < 0 OR isinf(greatest(c, g)) THEN error('bigreg: a weight is negative or infinite')
    WHEN NOT coalesce(c > 0 AND g > 0, false) OR list_count(x) < len(x) THEN false
    WHEN isinf(list_max(x)) OR isinf(list_min(x)) THEN error('bigreg: a value is infinite')
    ELSE true
END;

-- A row for each pair of columns. `mean` is that of `term`, and `sscp` is the centred cross-product.
-- The table is read twice: products are taken about the means, so that large offsets cost no digits.
CREATE OR REPLACE TEMP MACRO bigreg_moments(source, terms, case_weight := NULL, reg_weight := NULL) AS TABLE
WITH counted AS NOT MATERIALIZED (
    FROM bigreg_rows(source, terms, case_weight := case_weight, reg_weight := reg_weight)
), pilot AS (
    SELECT list(shift ORDER BY i) AS shift
    FROM (
        SELECT i, CASE WHEN min(x[i]) = max(x[i]) THEN min(x[i]) ELSE fsum(w * x[i]) / fsum(w) END AS shift
        FROM counted, range(1, len(terms) + 1) AS positions(i)
        GROUP BY i
    )
), sums AS (
    SELECT
        i, j, count(*) AS "rows", fsum(c) AS n, fsum(w) AS weight, any_value(shift[i]) AS shift,
        fsum(w * (x[i] - shift[i])) AS first, fsum(w * (x[j] - shift[j])) AS second,
        fsum(w * ((x[i] - shift[i]) * (x[j] - shift[j]))) AS product
    FROM counted, pilot, range(1, len(terms) + 1) AS a(i), range(1, len(terms) + 1) AS b(j)
    GROUP BY i, j
), centred AS (
    SELECT *, product - first * second / weight AS sscp FROM sums
), squares AS (
    SELECT i AS position, sscp AS square FROM centred WHERE i = j
)
SELECT
    terms[i] AS term, terms[j] AS other, "rows", max(n) OVER () AS n, max(weight) OVER () AS weight,
    shift + first / weight AS mean,
    sqrt(own.square / nullif(greatest(n - 1, 0), 0)) AS std,
    sscp / nullif(sqrt(own.square) * sqrt(partner.square), 0) AS r,
    sscp
FROM centred JOIN squares AS own ON own.position = i JOIN squares AS partner ON partner.position = j
ORDER BY i, j;

-- Least-squares estimates from a table of those moments, by sweeping every term but the response.
-- A term whose tolerance is below 1e-10 is taken as aliased, and has a null estimate.
CREATE OR REPLACE TEMP MACRO bigreg_fit(moments, response) AS TABLE
WITH RECURSIVE given AS (
    SELECT
        *, dense_rank() OVER (ORDER BY term = response, term) AS i,
        dense_rank() OVER (ORDER BY other = response, other) AS j
    FROM query_table(moments)
), whole AS (
    SELECT
        list(sscp ORDER BY i, j) AS start, max(i) AS p, any_value(n) AS n, any_value(weight) AS weight,
        list(mean ORDER BY i) FILTER (i = j) AS means,
        CASE WHEN bool_or(term = response) THEN list(term ORDER BY i) FILTER (i = j)
        ELSE error('bigreg: the moments do not hold ' || response) END AS names
    FROM given
), sweeps(k, a, kept) AS (
    SELECT CAST(1 AS BIGINT), start, CAST([] AS BIGINT[]) FROM whole
    UNION ALL
    SELECT
        k + 1,
        CASE WHEN usable THEN flatten([[
            CASE
                WHEN i = k AND j = k THEN -1 / d
                WHEN i = k OR j = k THEN a[(i - 1) * p + j] / d
                ELSE a[(i - 1) * p + j] - a[(i - 1) * p + k] * a[(k - 1) * p + j] / d
            END FOR j IN range(1, p + 1)] FOR i IN range(1, p + 1)])
        ELSE a END,
        CASE WHEN usable THEN list_append(kept, k) ELSE kept END
    FROM (SELECT *, a[(k - 1) * p + k] AS d, d > 1e-10 * start[(k - 1) * p + k] AS usable FROM sweeps, whole)
    WHERE k < p
), swept AS (
    SELECT *, greatest(a[p * p], 0) / nullif(greatest(n - len(kept) - 1, 0), 0) AS variance
    FROM sweeps, whole
    WHERE k = p
), estimates AS (
    SELECT
        0 AS position, 'Intercept' AS term,
        means[p] - coalesce(list_sum([a[i * p] * means[i] FOR i IN kept]), 0) AS estimate,
        sqrt(variance * (1 / weight - coalesce(list_sum(flatten(
            [[a[(i - 1) * p + j] * means[i] * means[j] FOR j IN kept] FOR i IN kept])), 0))) AS std_error
    FROM swept
    UNION ALL
    SELECT
        i, names[i], CASE WHEN i IN kept THEN a[i * p] END,
        CASE WHEN i IN kept THEN sqrt(-variance * a[(i - 1) * p + i]) END
    FROM swept, range(1, p) AS positions(i)
)
SELECT term, estimate, std_error, estimate / nullif(std_error, 0) AS t FROM estimates ORDER BY position;
