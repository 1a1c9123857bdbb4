from mdp_lp.cli import main

main()
