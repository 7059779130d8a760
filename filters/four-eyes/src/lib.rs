//! A transfer is sent only once two different officers have signed this very transfer.

safepar_macros::safepar! {
    api wire { service: "bank", path: "/wires/{id}" }
    api sign { service: "signer", path: "/sign", query: "wire" = "{id}", header: "x-officer" = "{officer}" }
    api send { service: "swift", path: "/out/{wire}" }

    policy four_eyes = wire(id) { par { sign(id) -> ok >= 2 by officer, .. }; send(wire: id) };

    let by_ann = sign(id: "7", officer: "ann");
    let by_bob = sign(id: "7", officer: "bob");

    accept four_eyes: wire(id: "7") { par { by_ann, by_bob }; send(wire: "7") };
    reject four_eyes: wire(id: "7") { par { by_ann, by_ann }; send(wire: "7") };
    reject four_eyes: wire(id: "7") { par { by_ann, sign(id: "8", officer: "bob") }; send(wire: "7") };
    reject four_eyes: wire(id: "7") { par { by_ann, by_bob }; send(wire: "8") };
}
