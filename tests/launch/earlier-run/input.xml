<simulation verbosity="low" threading="false">
  <output prefix="run">
    <properties filename="out" stride="2">
      [ step, time{picosecond}, conserved{electronvolt}, potential{electronvolt}, temperature{kelvin}, volume{angstrom3}, symplectic_iterations, symplectic_failures ]
    </properties>
    <trajectory filename="pos" stride="2" cell_units="angstrom"> positions{angstrom} </trajectory>
    <checkpoint filename="checkpoint" stride="1000"/>
  </output>
  <total_steps> 4 </total_steps>
  <prng> <seed> 1 </seed> </prng>
  <ffsocket name="stepper" mode="unix">
    <address> stepper-e0c0153f </address>
  </ffsocket>
  <ffsocket name="potential" mode="unix">
    <address> potential-e0c0153f </address>
  </ffsocket>
  <system>
    <initialize nbeads="1">
      <file mode="xyz"> start.xyz </file>
      <velocities mode="thermal" units="kelvin"> 300.0 </velocities>
    </initialize>
    <forces> <force forcefield="potential"/> </forces>
    <ensemble>
      <temperature units="kelvin"> 300.0 </temperature>
    </ensemble>
    <motion mode="symplectic_ml">
      <dynamics mode="nvt">
        <timestep units="femtosecond"> 30.0 </timestep>
        <thermostat mode="svr">
          <tau units="femtosecond"> 100.0 </tau>
        </thermostat>
      </dynamics>
      <fixcom> True </fixcom>
      <symplectic forcefield="stepper"/>
    </motion>
  </system>
</simulation>
