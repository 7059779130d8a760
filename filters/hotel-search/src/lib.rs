//! The search request of DeathStarBench's hotel reservation application.

safepar_macros::safepar! {
    api hotels { service: "frontend", path: "/hotels" }
    api search, geo, rate, reservation, profile;

    #[may_abort]
    policy hotel_search = hotels {
        search { geo; rate };
        reservation;
        profile
    };

    accept hotel_search: hotels { search { geo; rate }; reservation; profile };
    accept hotel_search: hotels { search { geo -> err } -> err } -> err;
    reject hotel_search: hotels { reservation; search { geo; rate }; profile };
    reject hotel_search: hotels { search { geo }; reservation; profile };
}
