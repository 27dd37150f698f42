"""Who a buyer is and what they hold: keys, price objects, passes, allowances and tabs."""
