-- A weighted fit with a transform and an indicator, which a view supplies. Run it after macros.sql.
CREATE TEMP VIEW terms AS
SELECT price, ln(cpu) AS log_cpu, ram, cpu_type = 'Celeron' AS celeron, 1 / harddisk AS precision
FROM 'data/computers.csv';

CREATE TEMP TABLE moments AS
FROM bigreg_moments('terms', ['price', 'log_cpu', 'ram', 'celeron'], reg_weight := 'precision');

CREATE TEMP TABLE fit AS FROM bigreg_fit('moments', 'price');

WITH model AS (SELECT map(list(term), list(estimate)) AS b FROM fit)
SELECT
    terms.*,
    b['Intercept'] + b['log_cpu'] * log_cpu + b['ram'] * ram + b['celeron'] * CAST(celeron AS DOUBLE) AS pred,
    price - pred AS resid
FROM terms, model;
