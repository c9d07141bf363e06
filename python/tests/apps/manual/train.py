import multiprocessing

from shop import models

if __name__ == "__main__":
    with multiprocessing.Pool(2) as pool:
        print(sum(pool.map(models.price, models.TABLE)))
