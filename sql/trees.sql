-- From a table to moments, a fit and scored rows. Run it after macros.sql, in the project's folder.
CREATE TEMP TABLE trees AS FROM 'data/trees.csv';

CREATE TEMP TABLE moments AS FROM bigreg_moments('trees', ['volume', 'girth', 'height']);

CREATE TEMP TABLE fit AS FROM bigreg_fit('moments', 'volume');

WITH model AS (SELECT map(list(term), list(estimate)) AS b FROM fit)
SELECT trees.*, b['Intercept'] + b['girth'] * girth + b['height'] * height AS pred, volume - pred AS resid
FROM trees, model;
