-- What Redis has been sent, from the outbox or directly, so that it can be put back when Redis loses it.
-- There is one row for each topic that was revoked, and for each login whose refresh token was replaced.
CREATE TABLE authz_withdrawals (
    -- A hash of the topic, which may hold text that a database cannot.
    id TEXT PRIMARY KEY,
    -- In microseconds on Redis's clock.
    stamp BIGINT NOT NULL,
    keep_until BIGINT NOT NULL,
    -- The `revocation_ttl` under which it was made, in seconds.
    ttl BIGINT NOT NULL,
    -- All of it, in JSON.
    entry TEXT NOT NULL
);
CREATE INDEX authz_withdrawals_by_stamp ON authz_withdrawals (stamp);
