-- Modules and roles that are given for a time. They are kept apart from authz_modules and the other tables of roles,
-- where an older issuer would read them as given for good.
--
-- `ends_at` is the first second in which a row counts for nothing, and `written` is its `until` as it was given.
-- `has_ended` is set in the transaction that revokes what rested on the row.

-- A row counts only while `licences_hash` is that of the tenant's row in authz_licences, which an older issuer may replace.
CREATE TABLE authz_timed_modules (
    tenant_id TEXT NOT NULL,
    module BIGINT NOT NULL,
    licences_hash TEXT NOT NULL,
    ends_at BIGINT NOT NULL,
    written TEXT NOT NULL,
    has_ended BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, module)
);
CREATE INDEX authz_timed_modules_by_end ON authz_timed_modules (has_ended, ends_at);

-- A row counts only while the user's grants_hash holds `#until`, which an older issuer's change to the user removes.
CREATE TABLE authz_user_timed_roles (
    user_id TEXT NOT NULL,
    role TEXT NOT NULL,
    -- Both are empty for a role in every place.
    company_id TEXT NOT NULL,
    branch_id TEXT NOT NULL,
    ends_at BIGINT NOT NULL,
    written TEXT NOT NULL,
    has_ended BIGINT NOT NULL,
    PRIMARY KEY (user_id, role, company_id, branch_id)
);
CREATE INDEX authz_user_timed_roles_by_end ON authz_user_timed_roles (has_ended, ends_at);
