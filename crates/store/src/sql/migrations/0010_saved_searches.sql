-- The plain text, the sources and the order of a saved query, in JSON.
ALTER TABLE saved_queries ADD COLUMN options TEXT NOT NULL DEFAULT '{}';
