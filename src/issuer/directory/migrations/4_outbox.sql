-- What a change must revoke or announce, in JSON. It is written with the change and deleted once Redis has it,
-- so that a crash in between loses nothing.
CREATE TABLE authz_outbox (id TEXT PRIMARY KEY, entry TEXT NOT NULL);

-- Who holds or last held each subdomain. `since` is when that tenant took it over from another, or else 0.
CREATE TABLE authz_subdomains (subdomain TEXT PRIMARY KEY, tenant_id TEXT NOT NULL, since BIGINT NOT NULL);
INSERT INTO authz_subdomains SELECT subdomain, MIN(id), 0 FROM authz_tenants GROUP BY subdomain;

-- Has a row once `id_scope: tenant` is in use. A user's, company's or branch's key is then its tenant's id, the
-- character U+001F, and its own id.
CREATE TABLE authz_id_scope (scope TEXT PRIMARY KEY);
