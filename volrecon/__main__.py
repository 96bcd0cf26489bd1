from volrecon._cli.main import run

run()
