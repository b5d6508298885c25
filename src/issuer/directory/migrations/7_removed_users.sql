-- The users whom an import removed, so that their credentials wait for the same person and pass to no other.
-- `user_key` was the key of the user's row, and `email_hash` is a hash of their folded email.
CREATE TABLE authz_removed_users (user_key TEXT PRIMARY KEY, tenant_id TEXT NOT NULL, email_hash TEXT NOT NULL);
