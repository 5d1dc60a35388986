-- A certificate can be too long for a B-tree, and says whose it is.
ALTER TABLE certificates DROP CONSTRAINT certificates_pkey, ADD EXCLUDE USING hash (pem WITH =);
