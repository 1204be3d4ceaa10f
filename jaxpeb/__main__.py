from jaxpeb.cli.main import run

run()
