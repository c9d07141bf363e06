from shop.prices import TABLE


def price(name):
    return TABLE[name]["price"]
