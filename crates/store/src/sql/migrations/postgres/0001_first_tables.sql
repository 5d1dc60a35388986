-- An entry of a B-tree has 2704 bytes at most, and these values can be longer. A hash index has no
-- such limit.
ALTER TABLE signers DROP CONSTRAINT signers_certificate_key,
    ADD EXCLUDE USING hash (certificate WITH =);
ALTER TABLE follows DROP CONSTRAINT follows_target_key, ADD EXCLUDE USING hash (target WITH =);
DROP INDEX public_contents;
CREATE INDEX public_contents ON contents USING hash (name) WHERE leads IS NOT NULL;

-- With the shelf in front, a planner that has no statistics yet reads a whole shelf through this
-- index to find a few objects.
DROP INDEX records_by_log;
CREATE INDEX records_by_log ON records (member, shelf, seq);

-- By default statistics are renewed when a tenth has changed, so they would miss a new leaf of a large
-- hub, and take its log for empty.
ALTER TABLE records SET (autovacuum_analyze_scale_factor = 0, autovacuum_analyze_threshold = 2000);
