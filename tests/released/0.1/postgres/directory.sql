CREATE TABLE public._sqlx_migrations (
    version bigint NOT NULL,
    description text NOT NULL,
    installed_on timestamp with time zone DEFAULT now() NOT NULL,
    success boolean NOT NULL,
    checksum bytea NOT NULL,
    execution_time bigint NOT NULL
);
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
INSERT INTO public._sqlx_migrations VALUES (1, 'directory', '2026-12-20 05:58:52.123811+00', true, '\x994df718dd0d7abf5ef466b39b5d7e55c8fe092cdcd70a9efd6457bc1859896c1acb45a1e224789aad50613c77658540', 6808600);
INSERT INTO public._sqlx_migrations VALUES (2, 'accounts', '2026-12-20 05:58:52.13106+00', true, '\x2197eb88f603b9a934669e37de7f4849fc191d5223ea780e42051291197996c5fa885f266ea1ff1bd7991099d42d9914', 2469747);
INSERT INTO public.authz_api_keys VALUES ('ae49b9a3-64f6-41c8-bf19-7da64ad7add0', 'a0000000-0000-4000-8000-000000000001', '10000000-0000-4000-8000-000000000001', 'reports', 'I8qKvs3srUtE8ggauf6ul9NKAZcPFPyWqPRE2MTVAuA', '["clerk"]', 1797746337, 1800338337);
INSERT INTO public.authz_branches VALUES ('b0000000-0000-4000-8000-000000000001', 'c0000000-0000-4000-8000-000000000001', 'الرياض', 1);
INSERT INTO public.authz_branches VALUES ('b0000000-0000-4000-8000-000000000002', 'c0000000-0000-4000-8000-000000000001', 'جدة', 0);
INSERT INTO public.authz_branches VALUES ('b0000000-0000-4000-8000-000000000003', 'c0000000-0000-4000-8000-000000000002', 'الدمام', 1);
INSERT INTO public.authz_branches VALUES ('b0000000-0000-4000-8000-000000000004', 'c0000000-0000-4000-8000-000000000003', 'Head office', 1);
INSERT INTO public.authz_companies VALUES ('c0000000-0000-4000-8000-000000000001', '10000000-0000-4000-8000-000000000001', 'Acme Trading');
INSERT INTO public.authz_companies VALUES ('c0000000-0000-4000-8000-000000000002', '10000000-0000-4000-8000-000000000001', 'Acme Logistics');
INSERT INTO public.authz_companies VALUES ('c0000000-0000-4000-8000-000000000003', '10000000-0000-4000-8000-000000000002', 'Globex');
INSERT INTO public.authz_imports VALUES (2);
INSERT INTO public.authz_modules VALUES ('10000000-0000-4000-8000-000000000001', 1);
INSERT INTO public.authz_modules VALUES ('10000000-0000-4000-8000-000000000001', 5);
INSERT INTO public.authz_modules VALUES ('10000000-0000-4000-8000-000000000002', 2);
INSERT INTO public.authz_modules VALUES ('10000000-0000-4000-8000-000000000002', 5);
INSERT INTO public.authz_passwords VALUES ('a0000000-0000-4000-8000-000000000001', '$argon2id$v=19$m=19456,t=2,p=1$JxSadR8pGhT3tWRmNNjZyQ$PKU1Fx1tRy2JHAkzJWLCcTp2Afyf9fKZivtQtGTAs/c', '$argon2id$v=19$m=19456,t=2,p=1$JxSadR8pGhT3tWRmNNjZyQ$PKU1Fx1tRy2JHAkzJWLCcTp2Afyf9fKZivtQtGTAs/c');
INSERT INTO public.authz_passwords VALUES ('a0000000-0000-4000-8000-000000000002', '$argon2id$v=19$m=19456,t=2,p=1$oEEDTCVh2oU4Nxx/7RJs/A$V3DOyJN79ykx2+QTRHcN3h7jagWkazCZEpiggYGC13Y', '');
INSERT INTO public.authz_pending_revocations VALUES (2, 'a0000000-0000-4000-8000-000000000003', 1);
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000001', 'manager', 'accounting:read');
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000001', 'manager', 'hr:read');
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000001', 'manager', 'sales:read');
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000001', 'manager', 'sales:write');
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000001', 'clerk', 'sales:read');
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000001', 'agent', 'sales:read');
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000001', 'agent', 'sales:write');
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000001', 'owner', 'full.manage');
INSERT INTO public.authz_permissions VALUES ('10000000-0000-4000-8000-000000000002', 'owner', 'full.manage');
INSERT INTO public.authz_roles VALUES ('10000000-0000-4000-8000-000000000001', 'manager', 'all');
INSERT INTO public.authz_roles VALUES ('10000000-0000-4000-8000-000000000001', 'clerk', 'self');
INSERT INTO public.authz_roles VALUES ('10000000-0000-4000-8000-000000000001', 'agent', 'self');
INSERT INTO public.authz_roles VALUES ('10000000-0000-4000-8000-000000000001', 'owner', 'all');
INSERT INTO public.authz_roles VALUES ('10000000-0000-4000-8000-000000000002', 'owner', 'all');
INSERT INTO public.authz_tenant_keys VALUES ('2d1d7c14-22b9-4544-8dc9-65ec382f0175', '10000000-0000-4000-8000-000000000001', 'a sample tenant key that protects nothing, a sample tenant key that protects nothing, ever', 1797749937);
INSERT INTO public.authz_tenant_keys VALUES ('54aaf91f-7136-474c-9f2b-634d920547d8', '10000000-0000-4000-8000-000000000001', '_fn1z_sSnbEqZQ4grUPsMAL17Pmt5_irQJXf9f4CGsxzn62qVjcqTJbbuNcz7Y1kQx5IpLYUklB4s3VlG8EXog', 0);
INSERT INTO public.authz_tenants VALUES ('10000000-0000-4000-8000-000000000001', 'acme', 1);
INSERT INTO public.authz_tenants VALUES ('10000000-0000-4000-8000-000000000002', 'globex', 1);
INSERT INTO public.authz_totp VALUES ('a0000000-0000-4000-8000-000000000002', 'HQHFDVQ2NBISN5DDH7RAM6CQXELIDG6V', 0);
INSERT INTO public.authz_user_branches VALUES ('a0000000-0000-4000-8000-000000000001', 'b0000000-0000-4000-8000-000000000001');
INSERT INTO public.authz_user_branches VALUES ('a0000000-0000-4000-8000-000000000001', 'b0000000-0000-4000-8000-000000000002');
INSERT INTO public.authz_user_branches VALUES ('a0000000-0000-4000-8000-000000000001', 'b0000000-0000-4000-8000-000000000003');
INSERT INTO public.authz_user_branches VALUES ('a0000000-0000-4000-8000-000000000002', 'b0000000-0000-4000-8000-000000000001');
INSERT INTO public.authz_user_branches VALUES ('a0000000-0000-4000-8000-000000000003', 'b0000000-0000-4000-8000-000000000002');
INSERT INTO public.authz_user_branches VALUES ('a0000000-0000-4000-8000-000000000004', 'b0000000-0000-4000-8000-000000000004');
INSERT INTO public.authz_user_roles VALUES ('a0000000-0000-4000-8000-000000000001', 'clerk');
INSERT INTO public.authz_user_roles VALUES ('a0000000-0000-4000-8000-000000000001', 'manager');
INSERT INTO public.authz_user_roles VALUES ('a0000000-0000-4000-8000-000000000002', 'clerk');
INSERT INTO public.authz_user_roles VALUES ('a0000000-0000-4000-8000-000000000004', 'owner');
INSERT INTO public.authz_users VALUES ('a0000000-0000-4000-8000-000000000001', '10000000-0000-4000-8000-000000000001', 1, 'manager@example.com', 'manager@example.com', 'a0000000-0000-4000-8000-000000000001', '', '', 'RVulTfZNBuI_VxR0194Ymvir6SW_kpb2zx8VPig5NJ8', 'eIhCM_7cIx2Lm-EwDmaYvNyyyHy-i4F0LezjvdJLlX4');
INSERT INTO public.authz_users VALUES ('a0000000-0000-4000-8000-000000000002', '10000000-0000-4000-8000-000000000001', 1, 'clerk@example.com', 'clerk@example.com', 'a0000000-0000-4000-8000-000000000002', '', '', 'eeIHbCm-kxkzDLFILBzEzReszFrZZae9nU1yaR03ogA', 'IJ5RbFmY9iLM6WYuy7p8iMTviWNwci2JQsIjY-AHK7g');
INSERT INTO public.authz_users VALUES ('a0000000-0000-4000-8000-000000000003', '10000000-0000-4000-8000-000000000001', 1, 'agent@example.com', 'agent@example.com', 'a0000000-0000-4000-8000-000000000003', 'e0000000-0000-4000-8000-000000000001', 'agent', '-jEb00Fd_ZYc80FYhsa78kx0ajnCBWw_4375DnAzRJg', 'uhZJJsY0ZN1alEXEUlxIcw3Bx8jv8gXLN-ddJnpfYC0');
INSERT INTO public.authz_users VALUES ('a0000000-0000-4000-8000-000000000004', '10000000-0000-4000-8000-000000000002', 1, 'owner@example.com', 'owner@example.com', 'a0000000-0000-4000-8000-000000000004', '', '', 'NTINOUD1mNOG9hHLdaJM5g2LNF0Xl5ZIDdCCk0MXTLg', '22vHnHNKH8t0fRx4XVWh4cSaD2p0WAGjmuiC7Yub6rE');
ALTER TABLE ONLY public._sqlx_migrations
    ADD CONSTRAINT _sqlx_migrations_pkey PRIMARY KEY (version);
ALTER TABLE ONLY public.authz_api_keys
    ADD CONSTRAINT authz_api_keys_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.authz_branches
    ADD CONSTRAINT authz_branches_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.authz_companies
    ADD CONSTRAINT authz_companies_pkey PRIMARY KEY (id);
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
ALTER TABLE ONLY public.authz_user_roles
    ADD CONSTRAINT authz_user_roles_pkey PRIMARY KEY (user_id, role);
ALTER TABLE ONLY public.authz_users
    ADD CONSTRAINT authz_users_pkey PRIMARY KEY (id);
CREATE INDEX authz_api_keys_by_user ON public.authz_api_keys USING btree (user_id);
CREATE INDEX authz_users_by_email ON public.authz_users USING btree (tenant_id, folded_email);
