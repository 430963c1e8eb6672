from spucb.name_clashes import resolve_name_clashes


def main() -> None:
    resolve_name_clashes()  # with `python -m`, the working folder leads the path
    from replay.common.garbage import collect_less_often

    collect_less_often()
    from spucb import cli

    cli.main()


if __name__ == "__main__":
    main()
