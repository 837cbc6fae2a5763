"""The five numbers that the paper reports, under its own settings, over five data sets or seeds."""

from common import command, heading, row

SEEDS = range(1, 6)

if __name__ == "__main__":
    heading("Figure", *(f"Seed {seed}" for seed in SEEDS))
    for model in ("michaelis_menten", "allen_cahn"):
        rates = [command("bridge", f"paper/{model}", observation__seed=seed)["acceptance"] for seed in SEEDS]
        row(f"pCN acceptance, {model}", *(f"{rate:.0%}" for rate in rates))
        kept = [command("reject-sample", f"paper/{model}", observation__seed=seed)["kept"] for seed in SEEDS]
        row(f"Kept of 100,000, {model}", *kept)
    for config in ("cpm", "cpm_main_rho"):
        row(
            f"CPM acceptance, {config}",
            *(f"{command('cpm', f'paper/{config}', seed=s)['acceptance']:.0%}" for s in SEEDS),
        )
