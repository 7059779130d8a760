//! An order is placed only after both the payment and the stock are prepared, once each.

safepar_macros::safepar! {
    api checkout, pay, inventory, order;

    policy two_phase = checkout {
        par { pay == 1, inventory == 1 };
        order
    };

    accept two_phase: checkout { par { pay, inventory }; order };
    reject two_phase: checkout { pay; order };
    reject two_phase: checkout { par { pay, pay, inventory }; order };
}
