-- An entry of a B-tree has 2704 bytes at most, and these values can be longer. A hash index has no
-- such limit.
ALTER TABLE signers DROP CONSTRAINT signers_certificate_key,
    ADD EXCLUDE USING hash (certificate WITH =);
ALTER TABLE follows DROP CONSTRAINT follows_target_key, ADD EXCLUDE USING hash (target WITH =);
DROP INDEX public_contents;
CREATE INDEX public_contents ON contents USING hash (name) WHERE leads IS NOT NULL;
