"""Two ranks of one thread against one rank of one thread, where compute dominates."""

from picard_diffusion import parallelize, serve

from .common import Model, interleaved, median_seconds, on_ranks, print_table, spread

SIDE = 128


def main(args) -> None:
    on_ranks(2, on_each_rank, args)


def on_each_rank(args) -> None:
    model = Model(args.model)
    fast = parallelize(model.stock("DDIM"), window=8)

    def run(seed: int, ranks: int) -> None:
        arguments = model.arguments([seed], 12, 3) | {"height": SIDE, "width": SIDE}
        if fast(**arguments, distributed=ranks > 1).report.ranks != ranks:
            raise RuntimeError("The launcher did not start two ranks.")

    def compare() -> None:
        runs = {ranks: lambda seed, ranks=ranks: run(seed, ranks) for ranks in (1, 2)}
        one, two = interleaved(fast.unet, runs, 1 if args.quick else 7).values()
        ratio = f"{median_seconds(one) / median_seconds(two):.2f}x"
        print_table(
            ["one rank, ms", "two ranks, ms", "speed-up"], [[spread(one), spread(two), ratio]]
        )

    serve(fast, compare)
