CREATE TABLE public.authz_api_keys (
    id text NOT NULL,
    user_id text NOT NULL,
    tenant_id text NOT NULL,
    name text NOT NULL,
    hash text NOT NULL,
    roles text NOT NULL,
    created_at bigint NOT NULL,
    expires_at bigint NOT NULL
);
CREATE TABLE public.authz_branches (
    id text NOT NULL,
    company_id text NOT NULL,
    name text NOT NULL,
    is_default bigint NOT NULL
);
CREATE TABLE public.authz_companies (
    id text NOT NULL,
    tenant_id text NOT NULL,
    name text NOT NULL
);
CREATE TABLE public.authz_imports (
    count bigint NOT NULL
);
CREATE TABLE public.authz_licences (
    tenant_id text NOT NULL,
    licences text NOT NULL
);
CREATE TABLE public.authz_migrations (
    version bigint NOT NULL
);
CREATE TABLE public.authz_modules (
    tenant_id text NOT NULL,
    module bigint NOT NULL
);
CREATE TABLE public.authz_passwords (
    user_id text NOT NULL,
    hash text NOT NULL,
    imported text NOT NULL
);
CREATE TABLE public.authz_pending_revocations (
    import bigint NOT NULL,
    user_id text NOT NULL,
    with_identity bigint NOT NULL
);
CREATE TABLE public.authz_permissions (
    tenant_id text NOT NULL,
    role text NOT NULL,
    permission text NOT NULL
);
CREATE TABLE public.authz_roles (
    tenant_id text NOT NULL,
    name text NOT NULL,
    scope text NOT NULL
);
CREATE TABLE public.authz_tenant_keys (
    id text NOT NULL,
    tenant_id text NOT NULL,
    secret text NOT NULL,
    retires_at bigint NOT NULL
);
CREATE TABLE public.authz_tenants (
    id text NOT NULL,
    subdomain text NOT NULL,
    active bigint NOT NULL
);
CREATE TABLE public.authz_totp (
    user_id text NOT NULL,
    secret text NOT NULL,
    last_step bigint NOT NULL
);
CREATE TABLE public.authz_user_branches (
    user_id text NOT NULL,
    branch_id text NOT NULL
);
CREATE TABLE public.authz_user_place_roles (
    user_id text NOT NULL,
    role text NOT NULL,
    company_id text NOT NULL,
    branch_id text NOT NULL
);
CREATE TABLE public.authz_user_roles (
    user_id text NOT NULL,
    role text NOT NULL
);
CREATE TABLE public.authz_users (
    id text NOT NULL,
    tenant_id text NOT NULL,
    active bigint NOT NULL,
    email text NOT NULL,
    folded_email text NOT NULL,
    member_id text NOT NULL,
    entity_id text NOT NULL,
    entity_type text NOT NULL,
    grants_hash text NOT NULL,
    identity_hash text NOT NULL
);
INSERT INTO public.authz_api_keys VALUES ('bccf247f-2002-43af-ab10-b8b1631d7b7c', 'a0000000-0000-4000-8000-000000000001', '10000000-0000-4000-8000-000000000001', 'reports', 'jP2VFYus2wvg6XvBSy_qxm7VrsONXwd_8uT_HYA2OAo', '["clerk"]', 1797828190, 1800420190);
INSERT INTO public.authz_branches VALUES ('b0000000-0000-4000-8000-000000000001', 'c0000000-0000-4000-8000-000000000001', 'الرياض', 1);
INSERT INTO public.authz_branches VALUES ('b0000000-0000-4000-8000-000000000002', 'c0000000-0000-4000-8000-000000000001', 'جدة', 0);
INSERT INTO public.authz_branches VALUES ('b0000000-0000-4000-8000-000000000003', 'c0000000-0000-4000-8000-000000000002', 'الدمام', 1);
INSERT INTO public.authz_branches VALUES ('b0000000-0000-4000-8000-000000000004', 'c0000000-0000-4000-8000-000000000003', 'Head office', 1);
INSERT INTO public.authz_companies VALUES ('c0000000-0000-4000-8000-000000000001', '10000000-0000-4000-8000-000000000001', 'Acme Trading');
INSERT INTO public.authz_companies VALUES ('c0000000-0000-4000-8000-000000000002', '10000000-0000-4000-8000-000000000001', 'Acme Logistics');
INSERT INTO public.authz_companies VALUES ('c0000000-0000-4000-8000-000000000003', '10000000-0000-4000-8000-000000000002', 'Globex');
INSERT INTO public.authz_imports VALUES (3);
INSERT INTO public.authz_licences VALUES ('10000000-0000-4000-8000-000000000001', '[{"payment":"completed","resources":[{"id":"1"},{"id":"5"},{"id":"501","parent":"5"}],"type":"module"},{"payment":"pending","resources":[{"id":"2"}],"type":"module"}]');
INSERT INTO public.authz_licences VALUES ('10000000-0000-4000-8000-000000000002', '[{"payment":"completed","resources":[{"id":"2"},{"id":"5"}],"type":"module"}]');
INSERT INTO public.authz_migrations VALUES (1);
INSERT INTO public.authz_migrations VALUES (2);
INSERT INTO public.authz_migrations VALUES (3);
INSERT INTO public.authz_modules VALUES ('10000000-0000-4000-8000-000000000001', 1);
INSERT INTO public.authz_modules VALUES ('10000000-0000-4000-8000-000000000001', 5);
INSERT INTO public.authz_modules VALUES ('10000000-0000-4000-8000-000000000002', 2);
INSERT INTO public.authz_modules VALUES ('10000000-0000-4000-8000-000000000002', 5);
INSERT INTO public.authz_passwords VALUES ('a0000000-0000-4000-8000-000000000001', '$argon2id$v=19$m=19456,t=2,p=1$Ejewbma+RE5R9NTj7NMy7Q$zIXJc3oHPyzxEgMdZY8rkY5cr+/nWseK3d0f7omStvo', '$argon2id$v=19$m=19456,t=2,p=1$Ejewbma+RE5R9NTj7NMy7Q$zIXJc3oHPyzxEgMdZY8rkY5cr+/nWseK3d0f7omStvo');
INSERT INTO public.authz_passwords VALUES ('a0000000-0000-4000-8000-000000000002', '$argon2id$v=19$m=19456,t=2,p=1$P1cw63jSjzRNS8g6S7gwsA$RHSZICTAQck33gRBzu6Ej4CcU12dT0GXtwv1CWg2ysk', '');
INSERT INTO public.authz_passwords VALUES ('a0000000-0000-4000-8000-000000000005', '$argon2id$v=19$m=19456,t=2,p=1$uOE6dDusypElOzEsonQRXw$nEullcE52p5c/W1KuvRJ0bT3+2r/zCr0MziYfWI2eR8', '$argon2id$v=19$m=19456,t=2,p=1$uOE6dDusypElOzEsonQRXw$nEullcE52p5c/W1KuvRJ0bT3+2r/zCr0MziYfWI2eR8');
INSERT INTO public.authz_pending_revocations VALUES (3, 'a0000000-0000-4000-8000-000000000003', 1);
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000001', 'accountant', 'accounting:read');
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000001', 'accountant', 'accounting:write');
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000001', 'agent', 'sales:read');
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000001', 'agent', 'sales:write');
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000001', 'clerk', 'sales:read');
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000001', 'manager', 'accounting:read');
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000001', 'manager', 'hr:read');
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000001', 'manager', 'sales:read');
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000001', 'manager', 'sales:write');
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000001', 'owner', 'full.manage');
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000002', 'owner', 'full.manage');
INSERT INTO public.authz_roles VALUES ('10000000-0000-4000-8000-000000000001', 'accountant', 'all');
INSERT INTO public.authz_roles VALUES ('10000000-0000-4000-8000-000000000001', 'agent', 'self');
INSERT INTO public.authz_roles VALUES ('10000000-0000-4000-8000-000000000001', 'clerk', 'self');
INSERT INTO public.authz_roles VALUES ('10000000-0000-4000-8000-000000000001', 'manager', 'all');
INSERT INTO public.authz_roles VALUES ('10000000-0000-4000-8000-000000000001', 'owner', 'all');
INSERT INTO public.authz_roles VALUES ('10000000-0000-4000-8000-000000000002', 'owner', 'all');
INSERT INTO public.authz_tenant_keys VALUES ('8e30a192-7119-46c8-b400-8a90cd859172', '10000000-0000-4000-8000-000000000001', '-----BEGIN ENCRYPTED-----z0eFXsgw.zyArQCEvZO0N4eECI3opCejbABmAwHWU-E3TJhyNo6N3UGUjWsK2KqmUpCFWLj08w7dNfF0jzWeAQcnznR7c-pn7T4IuNHQgP71Z24VGg2KMSZtsyPbewht7lug61o-JcZ9zgnyGqBb9Y1gVIUb1-r0_j9Cl4g', 1797831791);
INSERT INTO public.authz_tenant_keys VALUES ('d37b3c0e-1072-4640-8a60-9e0d129bc43c', '10000000-0000-4000-8000-000000000001', '-----BEGIN ENCRYPTED-----z0eFXsgw.HvGYB3nTXDqDbSnsVoOyrjkLi1TUTZn9PyLfHrAa6n6aSfEu9ZAiSRGOyc6vgNx7ucoxS87_QdEmuxCgDxTcLpxL7RNZvGJZA0bDxQyVk6Dp6IuBoKjzX_deoq4NDaowF_uWfUH9kOn-i2cCNdql--Oz', 0);
INSERT INTO public.authz_tenants VALUES ('10000000-0000-4000-8000-000000000001', 'acme', 1);
INSERT INTO public.authz_tenants VALUES ('10000000-0000-4000-8000-000000000002', 'globex', 1);
INSERT INTO public.authz_totp VALUES ('a0000000-0000-4000-8000-000000000002', '-----BEGIN ENCRYPTED-----z0eFXsgw.BJEJ9DCh6agV-VHmGw0DACSQiXT-2mzeRoetono34lv0MuLwb-mnb05rOM748eG2XH8GDBX_YCaF3VLg', 0);
INSERT INTO public.authz_user_branches VALUES ('a0000000-0000-4000-8000-000000000001', 'b0000000-0000-4000-8000-000000000001');
INSERT INTO public.authz_user_branches VALUES ('a0000000-0000-4000-8000-000000000001', 'b0000000-0000-4000-8000-000000000002');
INSERT INTO public.authz_user_branches VALUES ('a0000000-0000-4000-8000-000000000001', 'b0000000-0000-4000-8000-000000000003');
INSERT INTO public.authz_user_branches VALUES ('a0000000-0000-4000-8000-000000000002', 'b0000000-0000-4000-8000-000000000001');
INSERT INTO public.authz_user_branches VALUES ('a0000000-0000-4000-8000-000000000003', 'b0000000-0000-4000-8000-000000000002');
INSERT INTO public.authz_user_branches VALUES ('a0000000-0000-4000-8000-000000000004', 'b0000000-0000-4000-8000-000000000004');
INSERT INTO public.authz_user_branches VALUES ('a0000000-0000-4000-8000-000000000005', 'b0000000-0000-4000-8000-000000000001');
INSERT INTO public.authz_user_branches VALUES ('a0000000-0000-4000-8000-000000000005', 'b0000000-0000-4000-8000-000000000002');
INSERT INTO public.authz_user_branches VALUES ('a0000000-0000-4000-8000-000000000005', 'b0000000-0000-4000-8000-000000000003');
INSERT INTO public.authz_user_place_roles VALUES ('a0000000-0000-4000-8000-000000000001', 'accountant', 'c0000000-0000-4000-8000-000000000002', '');
INSERT INTO public.authz_user_place_roles VALUES ('a0000000-0000-4000-8000-000000000005', 'agent', 'c0000000-0000-4000-8000-000000000002', '');
INSERT INTO public.authz_user_place_roles VALUES ('a0000000-0000-4000-8000-000000000005', 'manager', '', 'b0000000-0000-4000-8000-000000000002');
INSERT INTO public.authz_user_roles VALUES ('a0000000-0000-4000-8000-000000000001', 'clerk');
INSERT INTO public.authz_user_roles VALUES ('a0000000-0000-4000-8000-000000000001', 'manager');
INSERT INTO public.authz_user_roles VALUES ('a0000000-0000-4000-8000-000000000002', 'clerk');
INSERT INTO public.authz_user_roles VALUES ('a0000000-0000-4000-8000-000000000004', 'owner');
INSERT INTO public.authz_user_roles VALUES ('a0000000-0000-4000-8000-000000000005', 'clerk');
INSERT INTO public.authz_users VALUES ('a0000000-0000-4000-8000-000000000001', '10000000-0000-4000-8000-000000000001', 1, 'manager@example.com', 'manager@example.com', 'a0000000-0000-4000-8000-000000000001', '', '', 'places:3smvMyAcqCcqEFlYS_vXq2CYMso8nmcDobnmYtg1y0U', 'eIhCM_7cIx2Lm-EwDmaYvNyyyHy-i4F0LezjvdJLlX4');
INSERT INTO public.authz_users VALUES ('a0000000-0000-4000-8000-000000000002', '10000000-0000-4000-8000-000000000001', 1, 'clerk@example.com', 'clerk@example.com', 'a0000000-0000-4000-8000-000000000002', '', '', 'eeIHbCm-kxkzDLFILBzEzReszFrZZae9nU1yaR03ogA', 'IJ5RbFmY9iLM6WYuy7p8iMTviWNwci2JQsIjY-AHK7g');
INSERT INTO public.authz_users VALUES ('a0000000-0000-4000-8000-000000000004', '10000000-0000-4000-8000-000000000002', 1, 'owner@example.com', 'owner@example.com', 'a0000000-0000-4000-8000-000000000004', '', '', 'NTINOUD1mNOG9hHLdaJM5g2LNF0Xl5ZIDdCCk0MXTLg', '22vHnHNKH8t0fRx4XVWh4cSaD2p0WAGjmuiC7Yub6rE');
INSERT INTO public.authz_users VALUES ('a0000000-0000-4000-8000-000000000005', '10000000-0000-4000-8000-000000000001', 1, 'added@example.com', 'added@example.com', 'a0000000-0000-4000-8000-000000000005', '', '', 'places:JfXqQvmNt7x3VgelR6qZhO393pTeJuv7iTAv-411JXk', 'YE6fzhaPGdCgFAY-mGPjUMQ2DkVJgjwU6g8xkLVZwdY');
INSERT INTO public.authz_users VALUES ('a0000000-0000-4000-8000-000000000003', '10000000-0000-4000-8000-000000000001', 1, 'agent@example.com', 'agent@example.com', 'a0000000-0000-4000-8000-000000000003', 'e0000000-0000-4000-8000-000000000001', 'agent', '-jEb00Fd_ZYc80FYhsa78kx0ajnCBWw_4375DnAzRJg', 'uhZJJsY0ZN1alEXEUlxIcw3Bx8jv8gXLN-ddJnpfYC0');
ALTER TABLE ONLY public.authz_api_keys
    ADD CONSTRAINT authz_api_keys_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.authz_branches
    ADD CONSTRAINT authz_branches_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.authz_companies
    ADD CONSTRAINT authz_companies_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.authz_licences
    ADD CONSTRAINT authz_licences_pkey PRIMARY KEY (tenant_id);
ALTER TABLE ONLY public.authz_migrations
    ADD CONSTRAINT authz_migrations_pkey PRIMARY KEY (version);
ALTER TABLE ONLY public.authz_modules
    ADD CONSTRAINT authz_modules_pkey PRIMARY KEY (tenant_id, module);
ALTER TABLE ONLY public.authz_passwords
    ADD CONSTRAINT authz_passwords_pkey PRIMARY KEY (user_id);
ALTER TABLE ONLY public.authz_pending_revocations
    ADD CONSTRAINT authz_pending_revocations_pkey PRIMARY KEY (import, user_id);
ALTER TABLE ONLY public.authz_permissions
    ADD CONSTRAINT authz_permissions_pkey PRIMARY KEY (tenant_id, role, permission);
ALTER TABLE ONLY public.authz_roles
    ADD CONSTRAINT authz_roles_pkey PRIMARY KEY (tenant_id, name);
ALTER TABLE ONLY public.authz_tenant_keys
    ADD CONSTRAINT authz_tenant_keys_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.authz_tenants
    ADD CONSTRAINT authz_tenants_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.authz_totp
    ADD CONSTRAINT authz_totp_pkey PRIMARY KEY (user_id);
ALTER TABLE ONLY public.authz_user_branches
    ADD CONSTRAINT authz_user_branches_pkey PRIMARY KEY (user_id, branch_id);
ALTER TABLE ONLY public.authz_user_place_roles
    ADD CONSTRAINT authz_user_place_roles_pkey PRIMARY KEY (user_id, role, company_id, branch_id);
ALTER TABLE ONLY public.authz_user_roles
    ADD CONSTRAINT authz_user_roles_pkey PRIMARY KEY (user_id, role);
ALTER TABLE ONLY public.authz_users
    ADD CONSTRAINT authz_users_pkey PRIMARY KEY (id);
CREATE INDEX authz_api_keys_by_age ON public.authz_api_keys USING btree (created_at);
CREATE INDEX authz_api_keys_by_tenant ON public.authz_api_keys USING btree (tenant_id);
CREATE INDEX authz_api_keys_by_user ON public.authz_api_keys USING btree (user_id);
CREATE INDEX authz_branches_by_company ON public.authz_branches USING btree (company_id);
CREATE INDEX authz_companies_by_tenant ON public.authz_companies USING btree (tenant_id);
CREATE INDEX authz_tenants_by_subdomain ON public.authz_tenants USING btree (subdomain);
CREATE INDEX authz_user_branches_by_branch ON public.authz_user_branches USING btree (branch_id);
CREATE INDEX authz_user_place_roles_by_branch ON public.authz_user_place_roles USING btree (branch_id);
CREATE INDEX authz_user_place_roles_by_company ON public.authz_user_place_roles USING btree (company_id);
CREATE INDEX authz_users_by_email ON public.authz_users USING btree (tenant_id, folded_email);
CREATE INDEX authz_users_by_email_alone ON public.authz_users USING btree (folded_email);
CREATE INDEX authz_users_by_tenant ON public.authz_users USING btree (tenant_id, id);
