//! A request that handles personal data never reaches a third party, at any depth.

safepar_macros::safepar! {
    api export { service: "accounts", path: "/users/{id}/export" }
    api analytics { service: "api.analytics.example", external }
    api ads;

    policy stays_in_house = export { .. without analytics, ads };

    accept stays_in_house: export { par { _ { _; _ }, _ } };
    reject stays_in_house: export { analytics };
    reject stays_in_house: export { _; _ { _ { ads } } };
}
