PRAGMA foreign_keys=OFF;
BEGIN TRANSACTION;
CREATE TABLE authz_migrations (version BIGINT PRIMARY KEY);
INSERT INTO authz_migrations VALUES(1);
INSERT INTO authz_migrations VALUES(2);
INSERT INTO authz_migrations VALUES(3);
CREATE TABLE authz_tenants (id TEXT PRIMARY KEY, subdomain TEXT NOT NULL, active BIGINT NOT NULL);
INSERT INTO authz_tenants VALUES('10000000-0000-4000-8000-000000000001','acme',1);
INSERT INTO authz_tenants VALUES('10000000-0000-4000-8000-000000000002','globex',1);
CREATE TABLE authz_modules (tenant_id TEXT NOT NULL, module BIGINT NOT NULL, PRIMARY KEY (tenant_id, module));
INSERT INTO authz_modules VALUES('10000000-0000-4000-8000-000000000001',1);
INSERT INTO authz_modules VALUES('10000000-0000-4000-8000-000000000001',5);
INSERT INTO authz_modules VALUES('10000000-0000-4000-8000-000000000002',2);
INSERT INTO authz_modules VALUES('10000000-0000-4000-8000-000000000002',5);
CREATE TABLE authz_companies (id TEXT PRIMARY KEY, tenant_id TEXT NOT NULL, name TEXT NOT NULL);
INSERT INTO authz_companies VALUES('c0000000-0000-4000-8000-000000000001','10000000-0000-4000-8000-000000000001','Acme Trading');
INSERT INTO authz_companies VALUES('c0000000-0000-4000-8000-000000000002','10000000-0000-4000-8000-000000000001','Acme Logistics');
INSERT INTO authz_companies VALUES('c0000000-0000-4000-8000-000000000003','10000000-0000-4000-8000-000000000002','Globex');
CREATE TABLE authz_branches (id TEXT PRIMARY KEY, company_id TEXT NOT NULL, name TEXT NOT NULL, is_default BIGINT NOT NULL);
INSERT INTO authz_branches VALUES('b0000000-0000-4000-8000-000000000001','c0000000-0000-4000-8000-000000000001','الرياض',1);
INSERT INTO authz_branches VALUES('b0000000-0000-4000-8000-000000000002','c0000000-0000-4000-8000-000000000001','جدة',0);
INSERT INTO authz_branches VALUES('b0000000-0000-4000-8000-000000000003','c0000000-0000-4000-8000-000000000002','الدمام',1);
INSERT INTO authz_branches VALUES('b0000000-0000-4000-8000-000000000004','c0000000-0000-4000-8000-000000000003','Head office',1);
CREATE TABLE authz_roles (tenant_id TEXT NOT NULL, name TEXT NOT NULL, scope TEXT NOT NULL, PRIMARY KEY (tenant_id, name));
INSERT INTO authz_roles VALUES('10000000-0000-4000-8000-000000000001','accountant','all');
INSERT INTO authz_roles VALUES('10000000-0000-4000-8000-000000000001','agent','self');
INSERT INTO authz_roles VALUES('10000000-0000-4000-8000-000000000001','clerk','self');
INSERT INTO authz_roles VALUES('10000000-0000-4000-8000-000000000001','manager','all');
INSERT INTO authz_roles VALUES('10000000-0000-4000-8000-000000000001','owner','all');
INSERT INTO authz_roles VALUES('10000000-0000-4000-8000-000000000002','owner','all');
CREATE TABLE authz_permissions (tenant_id TEXT NOT NULL, role TEXT NOT NULL, permission TEXT NOT NULL, PRIMARY KEY (tenant_id, role, permission));
INSERT INTO authz_permissions VALUES('10000000-0000-4000-8000-000000000001','accountant','accounting:read');
INSERT INTO authz_permissions VALUES('10000000-0000-4000-8000-000000000001','accountant','accounting:write');
INSERT INTO authz_permissions VALUES('10000000-0000-4000-8000-000000000001','agent','sales:read');
INSERT INTO authz_permissions VALUES('10000000-0000-4000-8000-000000000001','agent','sales:write');
INSERT INTO authz_permissions VALUES('10000000-0000-4000-8000-000000000001','clerk','sales:read');
INSERT INTO authz_permissions VALUES('10000000-0000-4000-8000-000000000001','manager','accounting:read');
INSERT INTO authz_permissions VALUES('10000000-0000-4000-8000-000000000001','manager','hr:read');
INSERT INTO authz_permissions VALUES('10000000-0000-4000-8000-000000000001','manager','sales:read');
INSERT INTO authz_permissions VALUES('10000000-0000-4000-8000-000000000001','manager','sales:write');
INSERT INTO authz_permissions VALUES('10000000-0000-4000-8000-000000000001','owner','full.manage');
INSERT INTO authz_permissions VALUES('10000000-0000-4000-8000-000000000002','owner','full.manage');
CREATE TABLE authz_users (
    id TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL,
    active BIGINT NOT NULL,
    email TEXT NOT NULL,
    folded_email TEXT NOT NULL,
    member_id TEXT NOT NULL,
    entity_id TEXT NOT NULL,
    entity_type TEXT NOT NULL,
    -- Hashes of what the user's tokens would say, by which the next import finds who changed.
    grants_hash TEXT NOT NULL,
    identity_hash TEXT NOT NULL
);
INSERT INTO authz_users VALUES('a0000000-0000-4000-8000-000000000001','10000000-0000-4000-8000-000000000001',1,'manager@example.com','manager@example.com','a0000000-0000-4000-8000-000000000001','','','places:3smvMyAcqCcqEFlYS_vXq2CYMso8nmcDobnmYtg1y0U','eIhCM_7cIx2Lm-EwDmaYvNyyyHy-i4F0LezjvdJLlX4');
INSERT INTO authz_users VALUES('a0000000-0000-4000-8000-000000000002','10000000-0000-4000-8000-000000000001',1,'clerk@example.com','clerk@example.com','a0000000-0000-4000-8000-000000000002','','','eeIHbCm-kxkzDLFILBzEzReszFrZZae9nU1yaR03ogA','IJ5RbFmY9iLM6WYuy7p8iMTviWNwci2JQsIjY-AHK7g');
INSERT INTO authz_users VALUES('a0000000-0000-4000-8000-000000000004','10000000-0000-4000-8000-000000000002',1,'owner@example.com','owner@example.com','a0000000-0000-4000-8000-000000000004','','','NTINOUD1mNOG9hHLdaJM5g2LNF0Xl5ZIDdCCk0MXTLg','22vHnHNKH8t0fRx4XVWh4cSaD2p0WAGjmuiC7Yub6rE');
INSERT INTO authz_users VALUES('a0000000-0000-4000-8000-000000000005','10000000-0000-4000-8000-000000000001',1,'added@example.com','added@example.com','a0000000-0000-4000-8000-000000000005','','','places:JfXqQvmNt7x3VgelR6qZhO393pTeJuv7iTAv-411JXk','YE6fzhaPGdCgFAY-mGPjUMQ2DkVJgjwU6g8xkLVZwdY');
INSERT INTO authz_users VALUES('a0000000-0000-4000-8000-000000000003','10000000-0000-4000-8000-000000000001',1,'agent@example.com','agent@example.com','a0000000-0000-4000-8000-000000000003','e0000000-0000-4000-8000-000000000001','agent','-jEb00Fd_ZYc80FYhsa78kx0ajnCBWw_4375DnAzRJg','uhZJJsY0ZN1alEXEUlxIcw3Bx8jv8gXLN-ddJnpfYC0');
CREATE TABLE authz_user_branches (user_id TEXT NOT NULL, branch_id TEXT NOT NULL, PRIMARY KEY (user_id, branch_id));
INSERT INTO authz_user_branches VALUES('a0000000-0000-4000-8000-000000000001','b0000000-0000-4000-8000-000000000001');
INSERT INTO authz_user_branches VALUES('a0000000-0000-4000-8000-000000000001','b0000000-0000-4000-8000-000000000002');
INSERT INTO authz_user_branches VALUES('a0000000-0000-4000-8000-000000000001','b0000000-0000-4000-8000-000000000003');
INSERT INTO authz_user_branches VALUES('a0000000-0000-4000-8000-000000000002','b0000000-0000-4000-8000-000000000001');
INSERT INTO authz_user_branches VALUES('a0000000-0000-4000-8000-000000000003','b0000000-0000-4000-8000-000000000002');
INSERT INTO authz_user_branches VALUES('a0000000-0000-4000-8000-000000000004','b0000000-0000-4000-8000-000000000004');
INSERT INTO authz_user_branches VALUES('a0000000-0000-4000-8000-000000000005','b0000000-0000-4000-8000-000000000001');
INSERT INTO authz_user_branches VALUES('a0000000-0000-4000-8000-000000000005','b0000000-0000-4000-8000-000000000002');
INSERT INTO authz_user_branches VALUES('a0000000-0000-4000-8000-000000000005','b0000000-0000-4000-8000-000000000003');
CREATE TABLE authz_user_roles (user_id TEXT NOT NULL, role TEXT NOT NULL, PRIMARY KEY (user_id, role));
INSERT INTO authz_user_roles VALUES('a0000000-0000-4000-8000-000000000001','clerk');
INSERT INTO authz_user_roles VALUES('a0000000-0000-4000-8000-000000000001','manager');
INSERT INTO authz_user_roles VALUES('a0000000-0000-4000-8000-000000000002','clerk');
INSERT INTO authz_user_roles VALUES('a0000000-0000-4000-8000-000000000004','owner');
INSERT INTO authz_user_roles VALUES('a0000000-0000-4000-8000-000000000005','clerk');
CREATE TABLE authz_imports (count BIGINT NOT NULL);
INSERT INTO authz_imports VALUES(3);
CREATE TABLE authz_pending_revocations (import BIGINT NOT NULL, user_id TEXT NOT NULL, with_identity BIGINT NOT NULL, PRIMARY KEY (import, user_id));
INSERT INTO authz_pending_revocations VALUES(3,'a0000000-0000-4000-8000-000000000003',1);
CREATE TABLE authz_passwords (
    user_id TEXT PRIMARY KEY,
    hash TEXT NOT NULL,
    -- Tells whether an import's password is the one it gave before.
    imported TEXT NOT NULL
);
INSERT INTO authz_passwords VALUES('a0000000-0000-4000-8000-000000000001','$argon2id$v=19$m=19456,t=2,p=1$Lt+v5U+DEwRg6U/jchht3Q$GWhyQGVo547FAt8VPeU0e0erIh/HAH97QDEg9mNFgg4','$argon2id$v=19$m=19456,t=2,p=1$Lt+v5U+DEwRg6U/jchht3Q$GWhyQGVo547FAt8VPeU0e0erIh/HAH97QDEg9mNFgg4');
INSERT INTO authz_passwords VALUES('a0000000-0000-4000-8000-000000000002','$argon2id$v=19$m=19456,t=2,p=1$ySPrNgYZuFMaAEB0iFK0Bw$pM51asAlzl5jdeNziRYhObeDdN6TBzhft0k9y4xGLyo','');
INSERT INTO authz_passwords VALUES('a0000000-0000-4000-8000-000000000005','$argon2id$v=19$m=19456,t=2,p=1$kFXggVtCqRkR/p7GAkzJSg$kiJ1hiORcu+VsYNpGpyVLg8ofvxX2wAx3C89egKrvTw','$argon2id$v=19$m=19456,t=2,p=1$kFXggVtCqRkR/p7GAkzJSg$kiJ1hiORcu+VsYNpGpyVLg8ofvxX2wAx3C89egKrvTw');
CREATE TABLE authz_totp (user_id TEXT PRIMARY KEY, secret TEXT NOT NULL, last_step BIGINT NOT NULL);
INSERT INTO authz_totp VALUES('a0000000-0000-4000-8000-000000000002','-----BEGIN ENCRYPTED-----z0eFXsgw.sbJIKrkBDnPB6bkOs3STkWnr0rKJhoNgIGSEpHHNempfPOsFIDaqgRCccqiXqoVEYDKIpxkZEr7Ai3uP',0);
CREATE TABLE authz_api_keys (
    id TEXT PRIMARY KEY,
    user_id TEXT NOT NULL,
    tenant_id TEXT NOT NULL,
    name TEXT NOT NULL,
    hash TEXT NOT NULL,
    -- A JSON array.
    roles TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    -- 0 for never.
    expires_at BIGINT NOT NULL
);
INSERT INTO authz_api_keys VALUES('1da4d7bf-e2b3-4975-a2d6-740d6c30f8a3','a0000000-0000-4000-8000-000000000001','10000000-0000-4000-8000-000000000001','reports','51oAb7IyglRrehamFO36vgQSrqoywCt49oTAV_zF_zw','["clerk"]',1797828189,1800420189);
CREATE TABLE authz_tenant_keys (
    id TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL,
    secret TEXT NOT NULL,
    -- 0 while the key signs.
    retires_at BIGINT NOT NULL
);
INSERT INTO authz_tenant_keys VALUES('b857f622-600a-4ae2-93e8-5225a2728af7','10000000-0000-4000-8000-000000000001','-----BEGIN ENCRYPTED-----z0eFXsgw.OikyO6QeF8GHpPyUT-p5ICkls77HvCGZdOMG7xUdoONJ4XhELRwEdocdq3ct6TtaLn28ze4wG_Guk2giH-v7X-d10CXLN1bB90tt9zG_Pc8-MRBTnA8bdABrywB8ndHzQBfoMlcam23eU0Ei19ZuJRBeQHguMA',1797831789);
INSERT INTO authz_tenant_keys VALUES('467c466f-631e-4eb8-ae9f-40a410afbf8e','10000000-0000-4000-8000-000000000001','-----BEGIN ENCRYPTED-----z0eFXsgw.53rrMR8aljpDaB38JE1haWcD1IhX5TbojtelhF0YJ0d8uR5QeqTEhkEhTL8NtytjaXbApmFyezjxQGUR_3VjPBDOueTRzWEN_imUkO9Z2JDc6binSIItK06WCaNIyoudKtMDi6lHm88CYShujz0RhAG-',0);
CREATE TABLE authz_user_place_roles (
    user_id TEXT NOT NULL,
    role TEXT NOT NULL,
    -- One of these two is empty.
    company_id TEXT NOT NULL,
    branch_id TEXT NOT NULL,
    PRIMARY KEY (user_id, role, company_id, branch_id)
);
INSERT INTO authz_user_place_roles VALUES('a0000000-0000-4000-8000-000000000001','accountant','c0000000-0000-4000-8000-000000000002','');
INSERT INTO authz_user_place_roles VALUES('a0000000-0000-4000-8000-000000000005','agent','c0000000-0000-4000-8000-000000000002','');
INSERT INTO authz_user_place_roles VALUES('a0000000-0000-4000-8000-000000000005','manager','','b0000000-0000-4000-8000-000000000002');
CREATE TABLE authz_licences (tenant_id TEXT PRIMARY KEY, licences TEXT NOT NULL);
INSERT INTO authz_licences VALUES('10000000-0000-4000-8000-000000000001','[{"payment":"completed","resources":[{"id":"1"},{"id":"5"},{"id":"501","parent":"5"}],"type":"module"},{"payment":"pending","resources":[{"id":"2"}],"type":"module"}]');
INSERT INTO authz_licences VALUES('10000000-0000-4000-8000-000000000002','[{"payment":"completed","resources":[{"id":"2"},{"id":"5"}],"type":"module"}]');
CREATE INDEX authz_users_by_email ON authz_users (tenant_id, folded_email);
CREATE INDEX authz_api_keys_by_user ON authz_api_keys (user_id);
CREATE INDEX authz_tenants_by_subdomain ON authz_tenants (subdomain);
CREATE INDEX authz_companies_by_tenant ON authz_companies (tenant_id);
CREATE INDEX authz_branches_by_company ON authz_branches (company_id);
CREATE INDEX authz_users_by_tenant ON authz_users (tenant_id, id);
CREATE INDEX authz_users_by_email_alone ON authz_users (folded_email);
CREATE INDEX authz_user_branches_by_branch ON authz_user_branches (branch_id);
CREATE INDEX authz_user_place_roles_by_company ON authz_user_place_roles (company_id);
CREATE INDEX authz_user_place_roles_by_branch ON authz_user_place_roles (branch_id);
CREATE INDEX authz_api_keys_by_tenant ON authz_api_keys (tenant_id);
CREATE INDEX authz_api_keys_by_age ON authz_api_keys (created_at);
COMMIT;
