from netmotif_spark.cli import main

main()
