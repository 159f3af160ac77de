//! The rows of the nine tables and the two indexes, as they lie in a page.
//!
//! Integers are big-endian, so keys sort as bytes. Money is in cents, rates are in hundredths of a
//! percent, times are seconds since 1970, text is padded with zeros, and 0 stands for null.

use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned,
    big_endian::{I64, U16, U32, U64},
};

use crate::tree::{Layout, MAX_KEY_BYTES};

pub(crate) const ITEMS: u32 = 100_000;
pub(crate) const DISTRICTS: u16 = 10;
/// In each district.
pub(crate) const CUSTOMERS: u32 = 3000;

pub(crate) trait Plain: FromBytes + IntoBytes + Immutable + Copy {}
impl<T: FromBytes + IntoBytes + Immutable + Copy> Plain for T {}

pub(crate) trait Row: Plain {
    /// The row's first field. Except for items, it starts with the warehouse.
    type Key: Plain;
    /// The row type's index in [`LAYOUTS`].
    const INDEX: usize;

    fn decode(bytes: &[u8]) -> Self {
        Self::read_from_bytes(bytes).expect("a tree's rows have its layout's width")
    }
}

macro_rules! records {
    ($($(#[$doc:meta])* $name:ident { $($(#[$field_doc:meta])* $field:ident: $type:ty,)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
        #[repr(C)]
        pub(crate) struct $name { $($(#[$field_doc])* pub $field: $type,)* }
    )*};
}

records! {
    DistrictKey { warehouse: U16, district: U16, }
    /// Names a customer, an order or a payment.
    InDistrict { district: DistrictKey, number: U32, }
    LineKey { order: InDistrict, line: U16, }
    StockKey { warehouse: U16, item: U32, }
    /// The start of a [`CustomerByName`].
    LastName { district: DistrictKey, last: [u8; 16], }
    Address { street_1: [u8; 20], street_2: [u8; 20], city: [u8; 20], state: [u8; 2], zip: [u8; 9], }

    Warehouse { key: U16, name: [u8; 10], address: Address, tax: U16, ytd: I64, }
    District {
        key: DistrictKey,
        name: [u8; 10],
        address: Address,
        tax: U16,
        ytd: I64,
        next_order: U32,
        /// The specification's history has no key, and a tree needs one.
        next_history: U32,
    }
    Customer {
        key: InDistrict,
        first: [u8; 16],
        middle: [u8; 2],
        last: [u8; 16],
        address: Address,
        phone: [u8; 16],
        since: U64,
        credit: [u8; 2],
        credit_limit: U32,
        discount: U16,
        balance: I64,
        ytd_payment: I64,
        payment_count: U16,
        delivery_count: U16,
        data: [u8; 500],
    }
    History { key: InDistrict, customer: InDistrict, date: U64, amount: U32, data: [u8; 24], }
    Order { key: InDistrict, customer: U32, entered: U64, carrier: U16, line_count: u8, all_local: u8, }
    NewOrder { key: InDistrict, }
    OrderLine {
        key: LineKey,
        item: U32,
        supplier: U16,
        delivered: U64,
        quantity: U16,
        amount: U32,
        district_info: [u8; 24],
    }
    Item { key: U32, image: U32, name: [u8; 24], price: U32, data: [u8; 50], }
    Stock {
        key: StockKey,
        quantity: U16,
        district_info: [[u8; 24]; DISTRICTS as usize],
        ytd: U32,
        order_count: U16,
        remote_count: U16,
        data: [u8; 50],
    }
    CustomerByName { name: LastName, first: [u8; 16], customer: U32, }
    OrderByCustomer { customer: InDistrict, order: U32, }
}

macro_rules! tables {
    ($($index:literal $name:literal $row:ident by $key:ty, ascending: $ascending:literal;)*) => {
        pub(crate) static LAYOUTS: [Layout; [$($index),*].len()] = [$(Layout {
            name: concat!("tpcc.", $name),
            key_bytes: size_of::<$key>(),
            row_bytes: size_of::<$row>(),
            ascending: $ascending,
        }),*];
        $(
            impl Row for $row {
                type Key = $key;
                const INDEX: usize = $index;
            }
            const _: () = assert!(size_of::<$key>() <= MAX_KEY_BYTES);
        )*
    };
}

tables! {
    0 "warehouse" Warehouse by U16, ascending: false;
    1 "district" District by DistrictKey, ascending: false;
    2 "customer" Customer by InDistrict, ascending: false;
    3 "history" History by InDistrict, ascending: true;
    4 "order" Order by InDistrict, ascending: true;
    5 "new_order" NewOrder by InDistrict, ascending: true;
    6 "order_line" OrderLine by LineKey, ascending: true;
    7 "item" Item by U32, ascending: false;
    8 "stock" Stock by StockKey, ascending: false;
    9 "customer_by_name" CustomerByName by CustomerByName, ascending: false;
    10 "order_by_customer" OrderByCustomer by OrderByCustomer, ascending: false;
}

impl DistrictKey {
    pub fn new(warehouse: u16, district: u16) -> Self {
        Self { warehouse: warehouse.into(), district: district.into() }
    }

    pub fn all(warehouse: u16) -> impl Iterator<Item = Self> {
        (1..=DISTRICTS).map(move |district| Self::new(warehouse, district))
    }

    pub fn with(self, number: u32) -> InDistrict {
        InDistrict { district: self, number: number.into() }
    }
}

impl Customer {
    pub fn index_entry(&self) -> CustomerByName {
        let name = LastName { district: self.key.district, last: self.last };
        CustomerByName { name, first: self.first, customer: self.key.number }
    }
}

impl Order {
    pub fn index_entry(&self) -> OrderByCustomer {
        let customer = self.key.district.with(self.customer.get());
        OrderByCustomer { customer, order: self.key.number }
    }
}

/// A text column holding `parts` one after another, truncated to fit.
pub(crate) fn column<const N: usize>(parts: &[&[u8]]) -> [u8; N] {
    let mut column = [0; N];
    let mut rest = &mut column[..];
    for part in parts {
        let part = part.split(|&byte| byte == 0).next().unwrap_or_default();
        let (filled, unfilled) = rest.split_at_mut(part.len().min(rest.len()));
        filled.copy_from_slice(&part[..filled.len()]);
        rest = unfilled;
    }
    column
}

/// The time now, as rows hold it.
pub(crate) fn now() -> U64 {
    std::time::UNIX_EPOCH.elapsed().map_or(1, |elapsed| elapsed.as_secs()).into()
}

#[cfg(test)]
mod tests {
    #[test]
    fn rows_are_as_wide_as_documented() {
        let widths = super::LAYOUTS.each_ref().map(|layout| layout.row_bytes);
        assert_eq!(widths, [93, 103, 665, 52, 24, 8, 54, 86, 306, 40, 12]);
    }
}
