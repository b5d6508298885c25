# Tokens in each provider's shape, for the entries of docs/providers.md. Every value is made up.
#
# `jwk` and `header` add members to the generated ones, and null removes one. In `claims`, a number in
# iat, nbf, auth_time or exp is an offset in seconds from now; text there is sent as it is.

- provider: Keycloak
  entry: keycloak
  name: user
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://auth.example.com/realms/erp', aud: [erp-api, account],
    sub: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, typ: Bearer, azp: erp-web, iat: -5, exp: 600, auth_time: -60,
    jti: 'onrtac:d29c64f1-07ab-4e35-8c12-93b5e7f0a4d8', sid: 5f83b1c6-2e49-47da-a0b5-c7146d92e3f8, scope: openid email,
    realm_access: {roles: [clerk]}, resource_access: {erp-api: {roles: [bills.read, bills.write]}}}
  expect: {status: 200, user: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, permissions: 'bills.read,bills.write',
    roles: clerk}

- provider: Keycloak
  entry: keycloak
  name: machine
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://auth.example.com/realms/erp', aud: erp-api, sub: d29c64f1-07ab-4e35-8c12-93b5e7f0a4d8,
    typ: Bearer, azp: erp-service, client_id: erp-service, iat: -5, exp: 600,
    jti: 'trrtcc:5f83b1c6-2e49-47da-a0b5-c7146d92e3f8', resource_access: {erp-api: {roles: [bills.read]}}}
  expect: {status: 200, user: d29c64f1-07ab-4e35-8c12-93b5e7f0a4d8, permissions: bills.read}

- provider: Keycloak
  entry: keycloak
  name: ID token
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://auth.example.com/realms/erp', aud: [erp-web, erp-api],
    sub: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, typ: ID, azp: erp-web, iat: -5, exp: 600,
    sid: 5f83b1c6-2e49-47da-a0b5-c7146d92e3f8}
  expect: {status: 401, detail: typ}

- provider: Entra ID
  entry: entra
  name: v2 user
  jwk: {alg: null, use: sig, issuer: 'https://login.microsoftonline.com/7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937/v2.0'}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://login.microsoftonline.com/7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937/v2.0',
    aud: 4a6e9d13-82c5-4b07-9f3e-d1a7c0582b64, sub: pW3nR8xKq0Ve5TzLb7YcJ2mHd9FsA4uGi6oNt1XrE_k,
    oid: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, tid: 7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937,
    azp: 91d7c3e8-5a04-4f2b-b6c9-3e70a8d415f2, azpacr: '0', iat: -5, nbf: -5, exp: 600, uti: h7Kq2ZrV0kWm5cXe9TbNAA,
    ver: '2.0', scp: bills.read bills.write, roles: [clerk]}
  expect: {status: 200, user: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, tenant: 7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937,
    permissions: 'bills.read,bills.write', roles: clerk}

- provider: Entra ID
  entry: entra
  name: v2 app-only
  jwk: {alg: null, use: sig, issuer: 'https://login.microsoftonline.com/7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937/v2.0'}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://login.microsoftonline.com/7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937/v2.0',
    aud: 4a6e9d13-82c5-4b07-9f3e-d1a7c0582b64, sub: d29c64f1-07ab-4e35-8c12-93b5e7f0a4d8,
    oid: d29c64f1-07ab-4e35-8c12-93b5e7f0a4d8, tid: 7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937,
    azp: 26f0a8b4-d93e-41c7-8e5a-b1c49073d6ef, azpacr: '1', idtyp: app, iat: -5, nbf: -5, exp: 600,
    uti: h7Kq2ZrV0kWm5cXe9TbNAA, ver: '2.0', roles: [Bills.Import]}
  expect: {status: 200, user: d29c64f1-07ab-4e35-8c12-93b5e7f0a4d8, tenant: 7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937,
    roles: Bills.Import}

- provider: Entra ID
  entry: entra
  name: v2 ID token
  jwk: {alg: null, use: sig, issuer: 'https://login.microsoftonline.com/7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937/v2.0'}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://login.microsoftonline.com/7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937/v2.0',
    aud: 91d7c3e8-5a04-4f2b-b6c9-3e70a8d415f2, sub: pW3nR8xKq0Ve5TzLb7YcJ2mHd9FsA4uGi6oNt1XrE_k,
    oid: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, tid: 7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937, iat: -5, nbf: -5, exp: 600,
    nonce: n-4821, uti: h7Kq2ZrV0kWm5cXe9TbNAA, ver: '2.0'}
  expect: {status: 401, detail: aud}

- provider: Entra ID
  entry: entra-v1
  name: v1 user
  jwk: {alg: null, use: sig}
  header: {alg: RS256, typ: JWT, x5t: c2Vq8LmT4xRb7NwZ0kYh3JdPf6A}
  claims: {iss: 'https://sts.windows.net/7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937/',
    aud: 'api://4a6e9d13-82c5-4b07-9f3e-d1a7c0582b64', sub: pW3nR8xKq0Ve5TzLb7YcJ2mHd9FsA4uGi6oNt1XrE_k,
    oid: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, tid: 7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937,
    appid: 91d7c3e8-5a04-4f2b-b6c9-3e70a8d415f2, appidacr: '0', acr: '1', amr: [pwd], upn: amal@example.com, iat: -5,
    nbf: -5, exp: 600, uti: h7Kq2ZrV0kWm5cXe9TbNAA, ver: '1.0', scp: bills.read bills.write, roles: [clerk]}
  expect: {status: 200, user: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, tenant: 7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937,
    permissions: 'bills.read,bills.write', roles: clerk}

- provider: Entra ID
  entry: entra-v1
  name: v1 app-only
  jwk: {alg: null, use: sig}
  header: {alg: RS256, typ: JWT, x5t: c2Vq8LmT4xRb7NwZ0kYh3JdPf6A}
  claims: {iss: 'https://sts.windows.net/7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937/',
    aud: 4a6e9d13-82c5-4b07-9f3e-d1a7c0582b64, sub: d29c64f1-07ab-4e35-8c12-93b5e7f0a4d8,
    oid: d29c64f1-07ab-4e35-8c12-93b5e7f0a4d8, tid: 7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937,
    appid: 26f0a8b4-d93e-41c7-8e5a-b1c49073d6ef, appidacr: '2',
    idp: 'https://sts.windows.net/7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937/', iat: -5, nbf: -5, exp: 600,
    uti: h7Kq2ZrV0kWm5cXe9TbNAA, ver: '1.0', roles: [Bills.Import]}
  expect: {status: 200, user: d29c64f1-07ab-4e35-8c12-93b5e7f0a4d8, tenant: 7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937,
    roles: Bills.Import}

- provider: Entra ID
  entry: entra-v1
  name: v1 ID token
  jwk: {alg: null, use: sig}
  header: {alg: RS256, typ: JWT, x5t: c2Vq8LmT4xRb7NwZ0kYh3JdPf6A}
  claims: {iss: 'https://sts.windows.net/7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937/',
    aud: 91d7c3e8-5a04-4f2b-b6c9-3e70a8d415f2, sub: pW3nR8xKq0Ve5TzLb7YcJ2mHd9FsA4uGi6oNt1XrE_k,
    oid: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, tid: 7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937, iat: -5, nbf: -5, exp: 600,
    nonce: n-4821, uti: h7Kq2ZrV0kWm5cXe9TbNAA, ver: '1.0'}
  expect: {status: 401, detail: aud}

- provider: Entra ID
  entry: entra-tenants
  name: user of another tenant
  jwk: {alg: null, use: sig, issuer: 'https://login.microsoftonline.com/{tenantid}/v2.0'}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://login.microsoftonline.com/e4906b2d-c871-4a3f-95e6-08d3f5a71c2b/v2.0',
    aud: b83f07a9-6d21-4c5e-8a90-2f4c7e1d63b5, sub: pW3nR8xKq0Ve5TzLb7YcJ2mHd9FsA4uGi6oNt1XrE_k,
    oid: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, tid: e4906b2d-c871-4a3f-95e6-08d3f5a71c2b,
    azp: 91d7c3e8-5a04-4f2b-b6c9-3e70a8d415f2, azpacr: '0', iat: -5, nbf: -5, exp: 600, uti: h7Kq2ZrV0kWm5cXe9TbNAA,
    ver: '2.0', scp: bills.read bills.write, roles: [clerk]}
  expect: {status: 200, user: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, tenant: e4906b2d-c871-4a3f-95e6-08d3f5a71c2b,
    permissions: 'bills.read,bills.write', roles: clerk}

- provider: Entra ID
  entry: entra-tenants
  name: tid that is not the issuer's
  jwk: {alg: null, use: sig, issuer: 'https://login.microsoftonline.com/{tenantid}/v2.0'}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://login.microsoftonline.com/e4906b2d-c871-4a3f-95e6-08d3f5a71c2b/v2.0',
    aud: b83f07a9-6d21-4c5e-8a90-2f4c7e1d63b5, sub: pW3nR8xKq0Ve5TzLb7YcJ2mHd9FsA4uGi6oNt1XrE_k,
    oid: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, tid: 7c1d52e0-3b9a-4f68-a2d4-5e8f01b6c937,
    azp: 91d7c3e8-5a04-4f2b-b6c9-3e70a8d415f2, azpacr: '0', iat: -5, nbf: -5, exp: 600, uti: h7Kq2ZrV0kWm5cXe9TbNAA,
    ver: '2.0', scp: bills.read bills.write, roles: [clerk]}
  expect: {status: 401, detail: tid}

- provider: Entra ID
  entry: entra-tenants
  name: ID token of another tenant
  jwk: {alg: null, use: sig, issuer: 'https://login.microsoftonline.com/{tenantid}/v2.0'}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://login.microsoftonline.com/e4906b2d-c871-4a3f-95e6-08d3f5a71c2b/v2.0',
    aud: 91d7c3e8-5a04-4f2b-b6c9-3e70a8d415f2, sub: pW3nR8xKq0Ve5TzLb7YcJ2mHd9FsA4uGi6oNt1XrE_k,
    oid: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, tid: e4906b2d-c871-4a3f-95e6-08d3f5a71c2b, iat: -5, nbf: -5, exp: 600,
    nonce: n-4821, uti: h7Kq2ZrV0kWm5cXe9TbNAA, ver: '2.0'}
  expect: {status: 401, detail: aud}

- provider: Okta
  entry: okta
  name: user
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: null}
  claims: {ver: 1, iss: 'https://okta.example.com/oauth2/default', aud: 'api://erp', sub: amal@example.com,
    uid: 00u5amal7Qx2Lr9Tz4d7, cid: 0oa3web8Kc1Vn6Hs0d7, iat: -5, exp: 600, auth_time: -60, jti: AT.r5Tq8Wn2,
    scp: [bills.read, openid], groups: [clerk]}
  expect: {status: 200, user: amal@example.com, permissions: 'bills.read,openid', roles: clerk}

- provider: Okta
  entry: okta
  name: machine
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: null}
  claims: {ver: 1, iss: 'https://okta.example.com/oauth2/default', aud: 'api://erp', sub: 0oa9job2Mf5Yb7Pq1d7,
    cid: 0oa9job2Mf5Yb7Pq1d7, iat: -5, exp: 600, jti: AT.k1Zc6Hv9, scp: [bills.read]}
  expect: {status: 200, user: 0oa9job2Mf5Yb7Pq1d7, permissions: bills.read}

- provider: Okta
  entry: okta
  name: ID token
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: null}
  claims: {ver: 1, iss: 'https://okta.example.com/oauth2/default', aud: 0oa3web8Kc1Vn6Hs0d7, sub: 00u5amal7Qx2Lr9Tz4d7,
    iat: -5, exp: 600, auth_time: -60, jti: ID.b4Xm7Ls3, amr: [pwd], at_hash: Qm4xT7vLr2Zc9KdW1sHf8g}
  expect: {status: 401, detail: at_hash}

- provider: Auth0
  entry: auth0
  name: user
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://auth0.example.com/', aud: ['https://api.example.com', 'https://auth0.example.com/userinfo'],
    sub: auth0|68b1f4c09d27e53a7c10b9e4, iat: -5, exp: 600, scope: openid profile, org_id: org_North7Kq2,
    permissions: ['read:bills', 'write:bills'], azp: Wb7qLx2Rk9TnC4vHs1Zd}
  expect: {status: 200, user: auth0|68b1f4c09d27e53a7c10b9e4, tenant: org_North7Kq2,
    permissions: 'read:bills,write:bills'}

- provider: Auth0
  entry: auth0
  name: user in the RFC 9068 profile
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: at+jwt}
  claims: {iss: 'https://auth0.example.com/', aud: ['https://api.example.com', 'https://auth0.example.com/userinfo'],
    sub: auth0|68b1f4c09d27e53a7c10b9e4, iat: -5, exp: 600, scope: openid profile, org_id: org_North7Kq2,
    permissions: ['read:bills', 'write:bills'], client_id: Wb7qLx2Rk9TnC4vHs1Zd, jti: t8Vn3Qc6Lw1Rz5Hk}
  expect: {status: 200, user: auth0|68b1f4c09d27e53a7c10b9e4, tenant: org_North7Kq2,
    permissions: 'read:bills,write:bills'}

- provider: Auth0
  entry: auth0
  name: machine
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://auth0.example.com/', aud: 'https://api.example.com', sub: Jb3mPy8Fc5XgD0wKt6Ne@clients,
    azp: Jb3mPy8Fc5XgD0wKt6Ne, gty: client-credentials, iat: -5, exp: 600, scope: 'read:bills',
    permissions: ['read:bills']}
  expect: {status: 200, user: Jb3mPy8Fc5XgD0wKt6Ne@clients, permissions: 'read:bills'}

- provider: Auth0
  entry: auth0
  name: ID token
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://auth0.example.com/', aud: Wb7qLx2Rk9TnC4vHs1Zd, sub: auth0|68b1f4c09d27e53a7c10b9e4, iat: -5,
    exp: 600, sid: s6Dp1Yx4, nonce: n-4821, email: amal@example.com}
  expect: {status: 401, detail: aud}

- provider: Cognito
  entry: cognito
  name: user
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: null}
  claims: {iss: 'https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_Erp4Pool9',
    sub: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, client_id: 3k8webq1v7c2m5x9d4h6t0nrsa, token_use: access, version: 2,
    iat: -5, exp: 600, auth_time: -60, jti: d29c64f1-07ab-4e35-8c12-93b5e7f0a4d8,
    origin_jti: 5f83b1c6-2e49-47da-a0b5-c7146d92e3f8, username: amal, scope: erp/bills.read openid,
    'cognito:groups': [clerk]}
  expect: {status: 200, user: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, permissions: 'erp/bills.read,openid', roles: clerk}

- provider: Cognito
  entry: cognito
  name: machine
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: null}
  claims: {iss: 'https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_Erp4Pool9', sub: 6p2jobz8f1g4l7w3b5y9e0ucik,
    client_id: 6p2jobz8f1g4l7w3b5y9e0ucik, token_use: access, version: 2, iat: -5, exp: 600, auth_time: -5,
    jti: 5f83b1c6-2e49-47da-a0b5-c7146d92e3f8, scope: erp/bills.read}
  expect: {status: 200, user: 6p2jobz8f1g4l7w3b5y9e0ucik, permissions: erp/bills.read}

- provider: Cognito
  entry: cognito
  name: ID token
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: null}
  claims: {iss: 'https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_Erp4Pool9', aud: 3k8webq1v7c2m5x9d4h6t0nrsa,
    sub: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, token_use: id, iat: -5, exp: 600, auth_time: -60,
    jti: d29c64f1-07ab-4e35-8c12-93b5e7f0a4d8, origin_jti: 5f83b1c6-2e49-47da-a0b5-c7146d92e3f8,
    email: amal@example.com, 'cognito:username': amal}
  expect: {status: 401, detail: token_use}

# An ADFS access token has its auth_time as text, and may have no sub.
- provider: ADFS
  entry: adfs
  name: user
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: JWT, x5t: c2Vq8LmT4xRb7NwZ0kYh3JdPf6A}
  claims: {iss: 'http://adfs.example.com/adfs/services/trust', aud: 'https://api.example.com', upn: amal@example.com,
    appid: erp-web, apptype: Public, iat: -5, nbf: -5, exp: 600, auth_time: '2025-03-09T07:41:26.318Z', ver: '1.0',
    scp: bills.read openid, role: clerk}
  expect: {status: 200, user: amal@example.com, permissions: 'bills.read,openid', roles: clerk}

- provider: ADFS
  entry: adfs-programs
  name: machine
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: JWT, x5t: c2Vq8LmT4xRb7NwZ0kYh3JdPf6A}
  claims: {iss: 'http://adfs.example.com/adfs/services/trust', aud: 'https://api.example.com', appid: erp-jobs,
    apptype: Confidential, iat: -5, nbf: -5, exp: 600, auth_time: '2025-03-09T07:41:26.318Z', ver: '1.0',
    scp: bills.read}
  expect: {status: 200, user: erp-jobs, permissions: bills.read}

- provider: ADFS
  entry: adfs
  name: token for no resource
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: JWT, x5t: c2Vq8LmT4xRb7NwZ0kYh3JdPf6A}
  claims: {iss: 'http://adfs.example.com/adfs/services/trust', aud: 'urn:microsoft:userinfo', upn: amal@example.com,
    appid: erp-web, apptype: Public, iat: -5, nbf: -5, exp: 600, auth_time: '2025-03-09T07:41:26.318Z', ver: '1.0',
    scp: bills.read openid, role: clerk}
  expect: {status: 401, detail: aud}

- provider: ADFS
  entry: adfs
  name: ID token
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: JWT, x5t: c2Vq8LmT4xRb7NwZ0kYh3JdPf6A}
  claims: {iss: 'https://adfs.example.com/adfs', aud: erp-web, sub: Zr4Kc8Tn1Vq6Lx0Hb5Wm9Ds2Fy7Gp3Ja+Ue/No8Ri1E=,
    upn: amal@example.com, iat: -5, exp: 600, auth_time: -60}
  expect: {status: 401, detail: iss}

- provider: Duende IdentityServer
  entry: duende
  name: user
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: at+jwt}
  claims: {iss: 'https://duende.example.com', aud: erp-api, sub: '48213', client_id: erp-web, iat: -5, nbf: -5,
    exp: 600, auth_time: -60, idp: local, amr: [pwd], sid: C7E1A94B60D2F835, jti: F3B82D5C71A6E049,
    scope: [bills.read, openid], role: clerk}
  expect: {status: 200, user: '48213', permissions: 'bills.read,openid', roles: clerk}

- provider: Duende IdentityServer
  entry: duende-programs
  name: machine
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: at+jwt}
  claims: {iss: 'https://duende.example.com', aud: erp-api, client_id: erp-jobs, iat: -5, nbf: -5, exp: 600,
    jti: A05D9C3E84B7F162, scope: [bills.read]}
  expect: {status: 200, user: erp-jobs, permissions: bills.read}

- provider: Duende IdentityServer
  entry: duende
  name: ID token
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://duende.example.com', aud: erp-web, sub: '48213', iat: -5, nbf: -5, exp: 600, auth_time: -60,
    idp: local, amr: [pwd], nonce: n-4821, sid: C7E1A94B60D2F835}
  expect: {status: 401, detail: aud}

- provider: Zitadel
  entry: zitadel
  name: user
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://zitadel.example.com', aud: ['281904583019226113', '281904417302551041'],
    sub: '281905126644318209', client_id: '281904583019226113', iat: -5, nbf: -5, exp: 600,
    jti: V2_281906001-at_281906002, 'urn:zitadel:iam:user:resourceowner:id': '281903870215684097',
    'urn:zitadel:iam:org:project:281904417302551041:roles': {auditor: {'281903870215684097': north.example.com}, clerk: {'281903870215684097': north.example.com}}}
  expect: {status: 200, user: '281905126644318209', tenant: '281903870215684097', roles: 'auditor,clerk'}

- provider: Zitadel
  entry: zitadel
  name: machine
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://zitadel.example.com', aud: ['281904417302551041'], sub: '281905390877163521',
    client_id: erp-jobs, iat: -5, nbf: -5, exp: 600, jti: V2_281906003-at_281906004}
  expect: {status: 200, user: '281905390877163521'}

- provider: Zitadel
  entry: zitadel
  name: ID token
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://zitadel.example.com', aud: ['281904583019226113', '281904417302551041'],
    sub: '281905126644318209', azp: '281904583019226113', client_id: '281904583019226113', iat: -5, exp: 600,
    auth_time: -60, amr: [pwd], at_hash: Qm4xT7vLr2Zc9KdW1sHf8g}
  expect: {status: 401, detail: at_hash}

- provider: Logto
  entry: logto
  name: user
  jwk: {alg: ES384, use: sig}
  header: {alg: ES384, typ: at+jwt}
  claims: {iss: 'https://logto.example.com/oidc', aud: 'https://api.example.com', sub: q7m2xk9c4vt1,
    client_id: w5hb8r3nz6dj0ys2fk4pa, iat: -5, exp: 600, jti: Nf6Rk1Xw8Cq3, scope: 'read:bills write:bills',
    organization_id: n3or8th5k2zq}
  expect: {status: 200, user: q7m2xk9c4vt1, tenant: n3or8th5k2zq, permissions: 'read:bills,write:bills'}

- provider: Logto
  entry: logto
  name: user with no permission
  jwk: {alg: ES384, use: sig}
  header: {alg: ES384, typ: at+jwt}
  claims: {iss: 'https://logto.example.com/oidc', aud: 'https://api.example.com', sub: q7m2xk9c4vt1,
    client_id: w5hb8r3nz6dj0ys2fk4pa, iat: -5, exp: 600, jti: Gz2Lp7Vb4Hs9, scope: ''}
  expect: {status: 200, user: q7m2xk9c4vt1}

- provider: Logto
  entry: logto
  name: machine
  jwk: {alg: ES384, use: sig}
  header: {alg: ES384, typ: at+jwt}
  claims: {iss: 'https://logto.example.com/oidc', aud: 'https://api.example.com', sub: j1tc7g4mv9qe2xl6ub8do,
    client_id: j1tc7g4mv9qe2xl6ub8do, iat: -5, exp: 600, jti: Dy5Tm0Ja3Ke7, scope: 'read:bills'}
  expect: {status: 200, user: j1tc7g4mv9qe2xl6ub8do, permissions: 'read:bills'}

- provider: Logto
  entry: logto
  name: ID token
  jwk: {alg: ES384, use: sig}
  header: {alg: ES384, typ: JWT}
  claims: {iss: 'https://logto.example.com/oidc', aud: w5hb8r3nz6dj0ys2fk4pa, sub: q7m2xk9c4vt1, iat: -5, exp: 600,
    at_hash: Qm4xT7vLr2Zc9KdW1sHf8gu3Bn6Ye0Pa}
  expect: {status: 401, detail: at_hash}

- provider: Dex
  entry: dex
  name: user
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: null}
  claims: {iss: 'https://dex.example.com', aud: erp-web, sub: CgRhbWFsEgRsZGFw, iat: -5, exp: 600,
    at_hash: Qm4xT7vLr2Zc9KdW1sHf8g, email: amal@example.com, email_verified: true, groups: [clerk]}
  expect: {status: 200, user: CgRhbWFsEgRsZGFw, roles: clerk}

# Dex makes both tokens in one way, so its ID token passes.
- provider: Dex
  entry: dex
  name: ID token
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: null}
  claims: {iss: 'https://dex.example.com', aud: erp-web, sub: CgRhbWFsEgRsZGFw, iat: -5, exp: 600,
    at_hash: Qm4xT7vLr2Zc9KdW1sHf8g, email: amal@example.com, email_verified: true, groups: [clerk],
    c_hash: Ld8Vy3Nq6Tb1Xk5Rw0Zc7A}
  expect: {status: 200, user: CgRhbWFsEgRsZGFw, roles: clerk}

- provider: Dex
  entry: dex
  name: token of another client
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: null}
  claims: {iss: 'https://dex.example.com', aud: wiki, sub: CgRhbWFsEgRsZGFw, iat: -5, exp: 600,
    at_hash: Qm4xT7vLr2Zc9KdW1sHf8g, email: amal@example.com, email_verified: true, groups: [clerk]}
  expect: {status: 401, detail: aud}

- provider: Ory Hydra
  entry: hydra
  name: user
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://hydra.example.com', aud: ['https://api.example.com'],
    sub: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, client_id: erp-web, iat: -5, nbf: -5, exp: 600,
    jti: 5f83b1c6-2e49-47da-a0b5-c7146d92e3f8, scp: [bills.read, openid], ext: {tenant: north, roles: [clerk]}}
  expect: {status: 200, user: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, tenant: north, permissions: 'bills.read,openid',
    roles: clerk}

- provider: Ory Hydra
  entry: hydra
  name: machine
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://hydra.example.com', aud: ['https://api.example.com'], sub: erp-jobs, client_id: erp-jobs,
    iat: -5, nbf: -5, exp: 600, jti: d29c64f1-07ab-4e35-8c12-93b5e7f0a4d8, scp: [bills.read], ext: {}}
  expect: {status: 200, user: erp-jobs, permissions: bills.read}

- provider: Ory Hydra
  entry: hydra
  name: ID token
  jwk: {alg: RS256, use: sig}
  header: {alg: RS256, typ: JWT}
  claims: {iss: 'https://hydra.example.com', aud: [erp-web], sub: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, iat: -5,
    exp: 600, auth_time: -60, jti: d29c64f1-07ab-4e35-8c12-93b5e7f0a4d8, sid: 5f83b1c6-2e49-47da-a0b5-c7146d92e3f8,
    at_hash: Qm4xT7vLr2Zc9KdW1sHf8g}
  expect: {status: 401, detail: at_hash}
