# Introspection replies in each provider's shape. Every value is made up, and iat, nbf, auth_time and exp
# are offsets in seconds from now. Entra ID, Auth0, Cognito and ADFS have no introspection.

- provider: Keycloak
  name: access token
  reply: {active: true, iss: 'https://auth.example.com/realms/erp', aud: [erp-api, account],
    sub: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, typ: Bearer, azp: erp-web, iat: -5, exp: 600, auth_time: -60,
    jti: 'onrtac:d29c64f1-07ab-4e35-8c12-93b5e7f0a4d8', sid: 5f83b1c6-2e49-47da-a0b5-c7146d92e3f8, scope: openid email,
    realm_access: {roles: [clerk]}, resource_access: {erp-api: {roles: [bills.read, bills.write]}}, token_type: Bearer,
    client_id: erp-web, username: amal}
  access_token: true

- provider: Keycloak
  name: refresh token
  reply: {active: true, token_type: Refresh, typ: Refresh, iss: 'https://auth.example.com/realms/erp',
    aud: 'https://auth.example.com/realms/erp', sub: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, azp: erp-web,
    client_id: erp-web, iat: -5, exp: 86400, jti: d29c64f1-07ab-4e35-8c12-93b5e7f0a4d8,
    sid: 5f83b1c6-2e49-47da-a0b5-c7146d92e3f8, scope: openid email}
  access_token: false

- provider: Okta
  name: access token
  reply: {active: true, token_type: Bearer, sub: amal@example.com, username: amal@example.com,
    client_id: 0oa3web8Kc1Vn6Hs0d7, scope: bills.read offline_access, iss: 'https://okta.example.com/oauth2/default',
    aud: 'api://erp', uid: 00u5amal7Qx2Lr9Tz4d7, iat: -5, exp: 600, jti: AT.r5Tq8Wn2}
  access_token: true

# Only what is missing tells it apart, so an entry needs `audiences`.
- provider: Okta
  name: refresh token
  reply: {active: true, token_type: Bearer, sub: amal@example.com, username: amal@example.com,
    client_id: 0oa3web8Kc1Vn6Hs0d7, scope: bills.read offline_access, exp: 86400}
  access_token: false

# An ApiResource may get no token_type.
- provider: Duende IdentityServer
  name: access token, asked by the API
  reply: {active: true, iss: 'https://duende.example.com', aud: erp-api, sub: '48213', client_id: erp-web, iat: -5,
    nbf: -5, exp: 600, auth_time: -60, idp: local, amr: [pwd], sid: C7E1A94B60D2F835, jti: F3B82D5C71A6E049,
    scope: bills.read, role: clerk}
  access_token: true

- provider: Duende IdentityServer
  name: access token, asked by its client
  reply: {active: true, iss: 'https://duende.example.com', aud: erp-api, sub: '48213', client_id: erp-web, iat: -5,
    nbf: -5, exp: 600, auth_time: -60, idp: local, amr: [pwd], sid: C7E1A94B60D2F835, jti: F3B82D5C71A6E049,
    scope: bills.read, role: clerk, token_type: access_token}
  access_token: true

- provider: Duende IdentityServer
  name: refresh token, asked by the API
  reply: {active: false}
  access_token: false

- provider: Duende IdentityServer
  name: refresh token, asked by its client
  reply: {active: true, token_type: refresh_token, sub: '48213', client_id: erp-web, iat: -5, exp: 86400,
    scope: bills.read offline_access}
  access_token: false

- provider: Zitadel
  name: access token
  reply: {active: true, iss: 'https://zitadel.example.com', aud: ['281904583019226113', '281904417302551041'],
    sub: '281905126644318209', client_id: '281904583019226113', iat: -5, nbf: -5, exp: 600,
    jti: V2_281906001-at_281906002, 'urn:zitadel:iam:user:resourceowner:id': '281903870215684097',
    'urn:zitadel:iam:org:project:281904417302551041:roles': {auditor: {'281903870215684097': north.example.com}, clerk: {'281903870215684097': north.example.com}},
    token_type: Bearer, auth_time: -60, amr: [pwd], scope: openid offline_access}
  access_token: true

# Zitadel introspects only access tokens.
- provider: Zitadel
  name: refresh token
  reply: {active: false}
  access_token: false

# An opaque token has no aud, so only an entry with `clients` alone takes it.
- provider: Logto
  name: access token
  reply: {active: true, iss: 'https://logto.example.com/oidc', sub: q7m2xk9c4vt1, client_id: w5hb8r3nz6dj0ys2fk4pa,
    scope: openid offline_access, token_type: Bearer, iat: -5, exp: 600}
  access_token: true

# Only the missing token_type tells it apart.
- provider: Logto
  name: refresh token
  reply: {active: true, iss: 'https://logto.example.com/oidc', sub: q7m2xk9c4vt1, client_id: w5hb8r3nz6dj0ys2fk4pa,
    scope: openid offline_access, iat: -5, exp: 86400}
  access_token: false

- provider: Dex
  name: access token
  reply: {active: true, token_type: Bearer, iss: 'https://dex.example.com', aud: erp-web, sub: CgRhbWFsEgRsZGFw,
    client_id: erp-web, iat: -5, nbf: -5, exp: 600, ext: {email: amal@example.com, groups: [clerk]},
    token_use: access_token}
  access_token: true

- provider: Dex
  name: refresh token
  reply: {active: true, token_type: Bearer, iss: 'https://dex.example.com', aud: erp-web, sub: CgRhbWFsEgRsZGFw,
    client_id: erp-web, iat: -5, nbf: -5, exp: 86400, ext: {email: amal@example.com, groups: [clerk]},
    token_use: refresh_token}
  access_token: false

- provider: Ory Hydra
  name: access token
  reply: {active: true, token_type: Bearer, iss: 'https://hydra.example.com', aud: ['https://api.example.com'],
    sub: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, client_id: erp-web, iat: -5, nbf: -5, exp: 600,
    scope: bills.read offline_access, ext: {tenant: north, roles: [clerk]}, token_use: access_token}
  access_token: true

- provider: Ory Hydra
  name: refresh token
  reply: {active: true, token_type: Bearer, iss: 'https://hydra.example.com', aud: ['https://api.example.com'],
    sub: 0e5b7a42-91c3-4d86-b7f0-6a2d38c41e59, client_id: erp-web, iat: -5, nbf: -5, exp: 86400,
    scope: bills.read offline_access, ext: {tenant: north, roles: [clerk]}, token_use: refresh_token}
  access_token: false
